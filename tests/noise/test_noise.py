"""Photons and correlated noise: their estimates, and the network under each."""

from types import SimpleNamespace

import numpy as np
import pytest
import skimage
import torch
from PIL import Image
from problems import close
from scipy import ndimage, stats

import torchpds as pds
from torchpds import linear, prox
from torchpds.noise import Correlated, Photons, estimate, models

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COLOUR = torch.tensor(skimage.data.astronaut()[:320:2, 80:400:2]).permute(2, 0, 1)[None] * 0.8 + 25
COLOUR = torch.nn.functional.avg_pool2d(COLOUR, 3, 1)
GREY = COLOUR.mean(1, keepdim=True)
SMALL = GREY[..., 20:84, 50:114]
BLUR = linear.Blur(torch.ones(3, 3) / 9)


@pytest.fixture(scope="module")
def model():
    return pds.Reconstructor.pretrained().requires_grad_(False)


def error(x, clean):
    return float((x - clean).square().mean().sqrt())


def smooth_noise(like, width, size):
    """With its power spectrum."""
    impulse = np.zeros(like.shape[-2:])
    impulse[0, 0] = 1
    gains = torch.fft.fft2(torch.tensor(ndimage.gaussian_filter(impulse, width, mode="wrap")))
    power = (gains.abs().square() * size**2 / gains.abs().square().mean()).float()
    return torch.fft.ifft2(power.sqrt() * torch.fft.fft2(torch.randn_like(like))).real, power


@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_it_tells_the_three_kinds_apart(clean, unit):
    white = estimate(unit * (clean + 8 * torch.randn_like(clean)))
    assert white == pytest.approx(8 * unit, rel=0.15)
    correlated = estimate(unit * (clean + smooth_noise(clean, 0.8, 8)[0]))
    assert float((correlated.spectrum / unit**2).mean().sqrt()) == pytest.approx(9, rel=0.5)
    photons = estimate(unit * (100 + 4 * torch.poisson(clean / 4)))
    assert photons.gain == pytest.approx(4 * unit, rel=0.25)


def test_one_huge_pixel_does_not_hide_the_noise():
    y = GREY + 8 * torch.randn_like(GREY)
    y[..., 3, 3] = -3e38
    assert estimate(y) == pytest.approx(8, rel=0.15)


@pytest.mark.parametrize("peak", [10, 100])
def test_whole_counts_show_their_gain_in_a_textured_picture(peak):
    clean = torch.tensor(skimage.data.camera()[::2, ::2] * (peak / 255))[None]
    found = estimate(3 * torch.poisson(clean))
    assert (found.gain, found.offset) == pytest.approx((3, 0))


def test_single_photons_show_their_gain():
    assert estimate(7 + 3 * torch.poisson(SMALL / 400)) == Photons(3, 7)


@pytest.mark.parametrize("correlated", [False, True])
def test_a_border_and_a_caption_change_nothing(correlated):
    y = GREY + (smooth_noise(GREY, 0.8, 8)[0] if correlated else 8 * torch.randn_like(GREY))
    caption = torch.full((1, 1, 40, y.shape[3]), 128.0)
    caption[..., 12:24, 20:130] += 60 * (torch.rand(110) < 0.4)
    alone, framed = (estimate(v) for v in (y, torch.cat([y, caption], 2)))
    sizes = [float(n.spectrum.mean().sqrt()) if correlated else n for n in (alone, framed)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.07)


def test_it_says_so_if_it_cannot_tell(cli):
    texture = ndimage.gaussian_filter(skimage.data.gravel()[:200, :200] / 1, 1).round()
    with pytest.warns(UserWarning, match="cannot tell"):
        assert estimate(torch.tensor(texture)[None]) < 1
    Image.fromarray(texture.astype(np.uint8)).save("in.png")
    cli("denoise", "in.png", "--out", "out.png")
    assert "cannot tell" in cli.stderr and "clean" not in cli.stderr


@pytest.mark.parametrize("A", [linear.Identity(), BLUR], ids=["none", "blur"])
def test_on_a_sharp_picture_a_spectrum_beats_any_white_level(model, A):
    clean = torch.tensor(skimage.data.camera()[60:252:3, 150:342:3]).float()[None, None]
    noise, power = smooth_noise(clean, 1.0, 12)
    y = A(clean) + noise
    white = min(error(model(y, A, level), clean) for level in (12.0, 18.0))
    assert error(model(y, A, Correlated(power)), clean) < 0.92 * white


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("masked", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_flat_spectrum_on_any_grid_is_white_noise(model, colour, masked):
    A = linear.Diagonal((torch.rand(3, 24, 31) < 0.7).float()) if masked else linear.Identity()
    y = A(COLOUR[..., 40:64, 60:91] + 10 * torch.randn(1, 3, 24, 31))
    found = model(y, A, Correlated(torch.full((5, 4), 100.0), colour))
    # In colour, the first estimate's probe is drawn in other axes, and so is another.
    assert error(found, model(y, A, 10.0)) < (1 if masked or colour else 0.05)


@pytest.mark.parametrize("A", [linear.Identity(), BLUR], ids=["none", "blur"])
@pytest.mark.parametrize("peak", [1, pytest.param(30, marks=pytest.mark.slow)])
@torch.no_grad()
def test_counts_keep_their_mean_and_beat_total_variation(model, A, peak):
    y = torch.poisson(A(clean := peak * SMALL / 255))
    x, layer = model(y, A, Photons()), pds.UnrolledPDS(iterations=100)
    for weight in (0.25, 0.5, 1):
        terms = [(prox.Poisson(y), A), (prox.L21(weight / peak**0.5, -3), linear.Gradient())]
        assert error(x, clean) < error(layer(pds.Problem([prox.Nonnegative()], terms), y), clean)
    assert float(x.mean()) == pytest.approx(float(y.mean()), rel=1e-3)
    close((model(50 + 4 * y, A, Photons(4, 50)) - 50) / 4, x, 0.03)


@pytest.mark.parametrize("photons", [0.3, 2, 50])
def test_the_mean_of_stabilised_counts_goes_back_to_their_mean(photons):
    counts, noise = torch.arange(200.0), Photons(3, 10)
    chances = torch.tensor(stats.poisson.pmf(counts, photons)).float()
    mean = chances @ models.stabilised(noise, 10 + 3 * counts)
    assert float(models.restored(noise, mean)) == pytest.approx(10 + 3 * photons, abs=0.06)


def test_each_sample_gets_its_own_kind_of_noise(model):
    y = torch.cat([SMALL + 9 * torch.randn_like(SMALL), torch.poisson(SMALL / 200)])
    close(model(y), torch.cat([model(y[:1]), model(y[1:])]), 2e-2)
    with pytest.raises(ValueError, match="unlike kinds"):
        estimate(y)


def test_it_reads_a_physics_noise_model(model):
    def physics(kind, **attributes):
        noise = type(kind, (), attributes)()
        return SimpleNamespace(A=BLUR, A_adjoint=BLUR.adjoint, noise_model=noise)

    y = 5 * torch.poisson(BLUR(SMALL[..., :24, :24]) / 5)
    expected = model(y, BLUR, Photons(5))
    assert error(model(y, physics("PoissonNoise", gain=5.0, normalize=True)), expected) < 0.1
    assert error(model(y / 5, physics("PoissonNoise", gain=5.0, normalize=False)), expected) < 0.5
    found = model(y, physics("PoissonGaussianNoise", gain=5.0, sigma=20.0))
    assert error(found, model(y, BLUR, Photons(5, 0, 20))) < 0.1


@pytest.mark.parametrize("A", [None, BLUR], ids=["none", "blur"])
def test_gradients_reach_the_data_and_the_noise(model, A):
    y, gain, power = (torch.poisson(SMALL[..., :12, :12] / 99), torch.ones(1), 1 + torch.rand(4, 4))
    inputs = [v.requires_grad_() for v in (y, gain, power)]
    loss = sum(model(y, A, noise).square().sum() for noise in (Photons(gain), Correlated(power)))
    assert all(g.isfinite().all() and g.any() for g in torch.autograd.grad(loss, inputs))


def test_mistakes_are_named(model):
    with pytest.raises(ValueError, match="gain must be positive"):
        Photons(0)
    with pytest.raises(ValueError, match="a height and a width"):
        Correlated(torch.ones(4))
    with pytest.raises(ValueError, match="RGB"):
        model(SMALL, Correlated(torch.ones(4, 4), colour=True))
    with pytest.raises(TypeError, match="must be real"):
        model(SMALL + 0j, Photons())
    counts = torch.poisson(SMALL[..., :16, :16] / 100)
    with pytest.warns(UserWarning, match="Photons"):
        model(counts, (counts + 0.25).sqrt())


@pytest.mark.slow
def test_the_command_removes_a_real_cameras_noise(cli, data):
    noisy, clean = (data / f"real_noise/camera/d800_iso3200_1_{n}.png" for n in ("real", "mean"))
    cli("denoise", noisy, "--out", "out.png")
    before, after, clean = (
        torch.tensor(skimage.io.imread(f) / 1) for f in (noisy, "out.png", clean)
    )
    assert "correlated" in cli.stderr and error(after, clean) < 0.6 * error(before, clean)
