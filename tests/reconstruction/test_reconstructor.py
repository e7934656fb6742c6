"""The network that ships, on scikit-image's pictures, which it was not trained on."""

from pathlib import Path
from types import SimpleNamespace

import pytest
import skimage
import torch
from PIL import Image
from problems import close
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.utils import prune

import torchpds as pds
from torchpds import fields, linear, prox
from torchpds.core.steps import check
from torchpds.layer import unroll
from torchpds.noise.blocks import estimate_noise
from torchpds.reconstruction import network
from torchpds.reconstruction.measurements import Measurements
from torchpds.reconstruction.start import first_estimate
from torchpds.training.reconstruction import Reconstruction

PIXELS = skimage.data.astronaut()[40:200:2, 150:310:2]
COLOUR = torch.tensor(PIXELS).permute(2, 0, 1)[None, :, 8:72, 8:72] / 255
GREY = COLOUR.mean(1, keepdim=True)
SHAKE = (torch.eye(7) + torch.eye(7).roll(1, 0) * torch.arange(7) / 3) / 14
LOT = torch.rand(64, 64, generator=torch.Generator().manual_seed(0))
BAYER = torch.arange(64)[:, None] % 2 + torch.arange(64) % 2 == torch.arange(3)[:, None, None]
TASKS = {  # the picture, the operator, and the noise
    "noise": (GREY, linear.Identity(), 0.1),
    "colour": (COLOUR, linear.Identity(), 0.1),
    "blur": (GREY, linear.Blur(SHAKE), 0.01),
    "blur with borders": (GREY, linear.Blur(SHAKE, "reflect"), 0.01),
    "missing pixels": (GREY, linear.Diagonal((LOT < 0.4).float()), 0.01),
    "mosaic": (COLOUR, linear.Diagonal(BAYER.float()), 0.01),
    "enlarging": (GREY, linear.Subsample(2) @ linear.Blur(torch.ones(3, 3) / 9), 0.01),
    "tomography": (GREY, linear.Radon(torch.arange(24) * 7.5, 64), 0.1),
    "MRI": (
        GREY * (1j * torch.linspace(-1, 2, 64)[:, None]).exp(),
        (torch.fft.fftfreq(64).abs() * LOT[0] < 0.06).float() * linear.Fourier(),
        0.02,
    ),
}


@pytest.fixture(scope="module")
def model():
    return pds.Reconstructor.pretrained().requires_grad_(False)


def measured(name):
    clean, operator, noise = TASKS[name]
    y = operator(clean)
    return y + noise * torch.randn_like(y), operator, noise


def psnr(x, clean):
    return -10 * float(torch.as_tensor(x - clean).abs().square().mean().log10())


def test_it_is_small_and_loading_it_draws_no_random_numbers(model):
    assert sum(p.numel() for p in model.parameters()) <= 150_000
    assert (Path(network.__file__).parent / network.WEIGHTS).stat().st_size < 1e6
    before = torch.get_rng_state()
    pds.Reconstructor.pretrained()
    assert torch.equal(before, torch.get_rng_state())


MARKS = {name: [pytest.mark.slow] for name in TASKS.keys() - {"colour", "blur"}}


@pytest.mark.parametrize("name", [pytest.param(n, marks=MARKS.get(n, ())) for n in TASKS])
@torch.no_grad()
def test_it_beats_the_best_total_variation_and_its_limit_stays_good(model, name):
    (y, operator, noise), clean = measured(name), TASKS[name][0]
    data, layer = [fields.LeastSquares(y, operator)], pds.UnrolledPDS(iterations=100)
    penalties = [(prox.L21(share * noise, -3), linear.Gradient()) for share in (0.1, 0.3, 0.8, 2)]
    peer = max(psnr(layer(pds.Problem([], [p], data), 0 * clean), clean) for p in penalties)
    own = psnr(model(y, operator, noise), clean)
    assert own > peer + 0.5 and psnr(model(y, operator, noise, iterations=150), clean) > own - 0.4


@pytest.mark.parametrize("build", [pds.FilterDenoiser, pds.Reconstructor.pretrained])
def test_a_pruned_gate_follows_its_parameters(build):
    pruned, plain = build(), build()
    plain.load_state_dict(pruned.state_dict())
    for layer, twin in zip(pruned.modules(), plain.modules()):
        if isinstance(layer, torch.nn.Conv2d):
            prune.identity(layer, "weight")
            layer.weight_orig.data *= 0.9
            twin.weight.data *= 0.9
    y = measured("noise")[0][..., :16, :16]
    close(pruned(y), plain(y), 1e-5)


def test_a_smooth_phase_is_taken_out_but_two_unlike_parts_are_not_mixed():
    def planes(x):
        data = Measurements(x, linear.Identity(), *[torch.ones(1, 1, 1, 1)] * 2)
        close(data.from_planes(data.to_planes(x)), x, 1e-6)
        return data.to_planes(x)

    magnitude, rest = planes(GREY * (0.6 + 0.8j)).chunk(2, 1)
    close(magnitude, GREY, 1e-5)
    assert rest.abs().max() < 1e-5
    close(planes(torch.complex(GREY, GREY.mT)), torch.cat([GREY, GREY.mT], 1))


@pytest.mark.slow
def test_its_steps_are_admissible_and_its_limit_minimises_its_last_problem(model):
    y, operator = GREY[..., :8, :8].double(), linear.Blur(SHAKE[:3, :3].double(), "zeros")
    data = Measurements(y, operator, *[torch.full((1, 1, 1, 1), 0.03).double()] * 2)
    start = first_estimate(data)
    problems = network.Problems(model, data, start)
    progress, records = unroll(start.planes, model.layer, problems, 500, keep=True)
    problem = progress.stage.problem
    for record in records[21:24]:
        check(model.layer.scheme, record.steps, *problem.constants(y), y)
    scaled = fields.LeastSquares(data.y, start.unit * operator, data.weight)
    pull = fields.LeastSquares(records[20].output, weight=network.PULL)
    exact = pds.solve(pds.Problem([], problem.composites, [scaled, pull]), start.planes, tol=1e-5)
    assert (progress.last.nodes[-1] - exact.x).abs().max() < 0.02  # of the first estimate's error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["colour", "blur", "mosaic", "MRI"])
@pytest.mark.parametrize("scale", [1e-20, 255.0, 1e20])
def test_any_units_will_do(model, name, scale):
    y, operator, noise = measured(name)
    close(model(scale * y, operator, scale * noise) / scale, model(y, operator, noise), 5e-3)


def test_the_operators_own_gain_and_an_offset_change_nothing(model):
    y, operator, noise = measured("blur")
    close(model(50 * y, 50 * operator, 50 * noise), model(y, operator, noise), 1e-3)
    close(model(y + 9, operator, noise) - 9, model(y, operator, noise), 1e-3)


@pytest.mark.parametrize("name", ["colour", "blur with borders"])
def test_a_sample_depends_on_itself_alone_and_always_gives_the_same(model, name):
    y, operator, noise = measured(name)
    both = model(torch.cat([y, 3 * y.flip(-1)]), operator, torch.tensor([noise, 0.2]))
    assert torch.equal(alone := model(y, operator, noise), model(y, operator, noise))
    close(both[:1], alone, 2e-3)


@pytest.mark.parametrize(
    "shape", [(1, 1, 1, 1), (2, 5, 3, 17), (1, 3, 9, 2), (2, 7, 6), (1, 2, 3, 8, 9)]
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_any_size_and_any_channels(model, shape, dtype):
    y = 1 + 0.1 * torch.randn(shape, dtype=dtype)
    x = model(y, noise=0.1)
    assert (x.shape, x.dtype) == (shape, dtype) and psnr(x, 1) >= psnr(y, 1) - 1e-3


def test_no_noise_and_no_signal(model):
    close(model(GREY, noise=0.0), GREY, 1e-4)
    assert not model(0 * GREY, noise=0.0).any() and not model(0 * GREY).any()
    assert psnr(model(TASKS["missing pixels"][1](GREY), TASKS["missing pixels"][1], 0.0), GREY) > 22


def test_it_estimates_the_noise_of_images_and_otherwise_asks(model):
    for name in ("colour", "blur", "enlarging"):
        (y, operator, noise), clean = measured(name), TASKS[name][0]
        assert psnr(model(y, operator), clean) > psnr(model(y, operator, noise), clean) - 1.5
    for name in ("tomography", "MRI", "missing pixels"):
        with pytest.raises(ValueError, match="give noise="):
            model(*measured(name)[:2])
    with pytest.raises(ValueError, match="noise must be finite and nonnegative"):
        model(GREY, noise=-1)
    with pytest.raises(TypeError, match="operator must be a linear operator"):
        model(GREY, LOT)


@pytest.mark.parametrize("noise", [3, 10, 40])
def test_the_estimate_is_close_though_a_part_is_saturated(noise):
    y = torch.tensor(skimage.data.camera()) + noise * torch.randn(512, 512)
    y[:, :100] = 255
    assert float(estimate_noise(y.clamp(0, 255)[None, None])) == pytest.approx(noise, rel=0.1)


class GaussianNoise:
    sigma = torch.tensor(0.01)


def test_it_is_called_as_deepinv_calls_a_denoiser_and_a_reconstructor(model):
    y, operator, noise = measured("blur")
    physics = SimpleNamespace(A=operator, A_adjoint=operator.adjoint, noise_model=GaussianNoise())
    assert psnr(model(y, physics), model(y, operator, noise)) > 45
    expected = model(y, noise=0.1)
    assert torch.equal(model.denoise(y, 0.1), expected) and torch.equal(model(y, 0.1), expected)
    close(model(y, torch.full((1, 1, 1, 1), 0.1)), expected, 1e-6)


def test_it_works_inside_deepinv(model):
    deepinv = pytest.importorskip("deepinv")
    blur = deepinv.physics.BlurFFT(
        (1, 64, 64), SHAKE[None, None], noise_model=deepinv.physics.GaussianNoise(0.01)
    )
    y = blur(GREY)
    assert psnr(model(y, blur), GREY) > psnr(y, GREY) + 5
    assert psnr(deepinv.optim.DPIR(0.01, denoiser=model)(y, blur), GREY) > psnr(y, GREY) + 5


@pytest.mark.parametrize(
    "name", ["noise", pytest.param("blur with borders", marks=pytest.mark.slow)]
)
def test_it_fine_tunes_and_is_saved(tmp_path, name):
    model, given, losses = pds.Reconstructor.pretrained(), measured(name), []
    optimiser = torch.optim.Adam(model.parameters(), 1e-4)
    for _ in range(3):
        optimiser.zero_grad()
        losses.append((model(*given) - TASKS[name][0]).square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] and all(p.grad is not None for p in model.parameters())
    pds.save(model, tmp_path / "model.pt")
    assert torch.equal(pds.load(tmp_path / "model.pt")(*given), model(*given))


@pytest.mark.slow
def test_its_training_improves_it_and_resumes_to_the_same_weights(cli, monkeypatch):
    Path("clean").mkdir()
    for i in range(3):
        Image.fromarray(skimage.data.astronaut()[100 * i :, 150:][:100, :150]).save(
            f"clean/{i}.png"
        )
    monkeypatch.setattr(Reconstruction, "checkpoint_every", 21)
    options, forward = ["train", "--task", "reconstruct", "--data", "clean"], Reconstruction.forward
    words = cli(*options, "--steps", 30, "--out", "whole").split()
    assert float(words[words.index("after.") - 1]) > float(words[words.index("before,") - 1])
    events = EventAccumulator("whole").Reload()
    assert [event.step for event in events.Scalars("psnr/blur")] == [0, 21, 30]
    assert {"psnr/held_out", "Reconstructor/steps/eta_1_limit"} <= set(events.Tags()["scalars"])
    assert "blur: adjoint, output, clean" in events.Tags()["images"]
    monkeypatch.setattr(Reconstruction, "log", lambda *_: None)

    def interrupted(task, step, share):
        if step > 21:
            raise KeyboardInterrupt
        return forward(task, step, share)

    with monkeypatch.context() as patch:
        patch.setattr(Reconstruction, "forward", interrupted)
        cli(*options, "--steps", 30, "--out", "broken", fails=True)
    cli("train", "--resume", "--out", "broken")
    close(*(pds.load(f"{run}/model.pt").state_dict() for run in ("broken", "whole")), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_weight_is_one_over_the_variance_of_each_real_part(dtype):
    noise = 0.3 * torch.randn(1, 1, 200, 200, dtype=dtype)
    data = Measurements(noise, linear.Identity(), *[torch.full((1, 1, 1, 1), 0.3).double()] * 2)
    assert float(data.weight * data.y.real.var()) == pytest.approx(1, rel=0.03)
