"""An operator with no closed form is applied few times, and the image loses little by that."""

import functools
import itertools

import numpy as np
import pytest
import skimage
import torch
from blurs import convolved
from problems import close, randn
from torch.nn.functional import interpolate

import torchpds as pds
from torchpds import linear
from torchpds.reconstruction import progress, resolvents, start
from torchpds.reconstruction.blurs import recognised
from torchpds.reconstruction.circulant import circulant_of
from torchpds.reconstruction.measurements import Measurements
from torchpds.reconstruction.preconditioners import preconditioner_of
from torchpds.reconstruction.sequence import Effort, System, from_zero
from torchpds.reconstruction.strips import strips_of

CLEAN = torch.tensor(skimage.data.camera()[40:296:4, 130:386:4] / 255).float()[None, None]
U, FREQUENCIES = torch.linspace(-1, 1, 64), torch.fft.fftfreq(64, 1 / 64)
MAPS = torch.stack([(1j * a * U[:, None] - (U - a) ** 2).exp() for a in (-1, -0.3, 0.3, 1)])
LINES = ((FREQUENCIES.abs() < 5) | (FREQUENCIES**3 % 7 == 1)).float()
HOLES = torch.ones(64, 64).index_fill(0, torch.arange(12, 36), 0)
SHAKE = linear.Blur((torch.eye(7) + torch.eye(7).roll(1, 0) * torch.arange(7) / 3) / 14, "reflect")
OFF_CENTRE = torch.nn.functional.pad(torch.eye(9) + torch.eye(9).roll(2, 0) / 2, (0, 8, 2, 6))
CASES = {  # the operator, the noise, and the most applications
    "180 views": (linear.Radon(range(180), 64), 0.2, 120),
    "180 views, off centre": (linear.Radon(range(180), 64, 100, 47.6), 0.01, 120),
    "15 views": (linear.Radon(range(0, 180, 12), 64), 0.1, 300),
    "a missing wedge": (linear.Radon(range(0, 120, 2), 64), 0.1, 300),
    "coils": (LINES * linear.Fourier() @ linear.Coils(MAPS), 0.005, 300),
    "a blur with borders": (SHAKE, 0.005, 5),
    "a hole": (linear.Diagonal(HOLES), 0.01, 1700),
}


class Counted:
    def __init__(self, operator):
        self.operator, self.calls = operator, [0, 0]

    def A(self, x):
        self.calls[0] += 1
        return self.operator(x)

    def A_adjoint(self, y):
        self.calls[1] += 1
        return self.operator.adjoint(y)


@pytest.fixture(scope="module")
def model():
    return pds.Reconstructor.pretrained().requires_grad_(False)


def converge(monkeypatch):
    for module in start, resolvents:
        monkeypatch.setattr(module, "STEPS", 150)
        monkeypatch.setattr(module, "ACCURACY", 1e-3)


def psnr(x):
    return -10 * float((x - CLEAN).abs().square().mean().log10())


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_few_applications_give_what_converged_solves_give(model, name, monkeypatch):
    A, noise, most = CASES[name]
    y, counted = A(CLEAN) + noise * torch.randn_like(A(CLEAN)), Counted(A)
    score = psnr(model(y, counted, noise))
    converge(monkeypatch)
    assert max(counted.calls) <= most and score > psnr(model(y, A, noise)) - 0.3


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(2, 1, 9, 12), (2, 3, 9, 12), (1, 2, 3, 9, 12)])
def test_the_preconditioner_of_a_mask_is_exact(shape, dtype):
    A = linear.Diagonal(torch.randn(9, 12, dtype=dtype) * (torch.rand(9, 12) < 0.4))
    y, one = A(torch.randn(shape, dtype=dtype)), torch.ones(()).double()
    data = Measurements(y, A, 0.1 + torch.rand(9, 12).double(), one)
    x = data.to_planes(torch.randn_like(y))
    inverse = preconditioner_of(data, data.weight, one, x).inverse(3 * one, 2 * one)
    close(inverse(3 * data.normal(x, data.weight) + 2 * x), x)


def test_an_even_noise_map_denoises_as_its_level_does(model):
    y = CLEAN + 0.3 * torch.randn_like(CLEAN)
    by_map, by_level = (model(y, linear.Identity(), s) for s in (torch.full_like(y, 0.3), 0.3))
    assert (by_map - by_level).abs().max() < 0.015


@pytest.mark.parametrize("boundary", ["circular", "zeros", "reflect", "replicate", "valid"])
@pytest.mark.parametrize("shape", [(4, 5), (2, 1, 3, 3), (1, 3, 1, 6)])
def test_a_foreign_blur_is_recognised_and_nothing_else_is(boundary, shape):
    blur, x = linear.Blur(torch.rand(shape), boundary), torch.rand(2, 3, 16, 19)
    found = recognised(linear.Physics(Counted(blur)), 0 * x, blur(x))
    assert found.boundary == boundary
    close(found(x), blur(x), 1e-5)
    dimmed = blur @ linear.Diagonal(torch.linspace(1, 0.99, 19))
    assert recognised(dimmed, 0 * x, blur(x)) is dimmed


@pytest.mark.parametrize("boundary", ["zeros", "reflect", "valid"])
@pytest.mark.slow
def test_our_own_blur_is_applied_few_times(model, boundary, monkeypatch):
    A, calls = linear.Blur(OFF_CENTRE[2:13, :13] / OFF_CENTRE.sum(), boundary), []
    y = A(CLEAN) + 0.005 * torch.randn_like(A(CLEAN))
    with A.register_forward_hook(lambda *_: calls.append(1)):
        score = psnr(model(y, A, 0.005))
    converge(monkeypatch)
    assert 50 < len(calls) <= 300 and score > psnr(model(y, A, 0.005)) - 0.3


@pytest.mark.slow
def test_a_blur_with_no_noise_loses_nothing_to_short_solves(model, monkeypatch):
    A = linear.Blur(OFF_CENTRE[2:13, :13] / OFF_CENTRE.sum(), "reflect")
    score = psnr(model(A(CLEAN), A, 0.0))
    converge(monkeypatch)
    assert score > psnr(model(A(CLEAN), A, 0.0)) - 0.3


@pytest.mark.parametrize("factor", [2, 3])
def test_a_foreign_subsampled_blur_is_recognised(factor):
    A, x = linear.Subsample(factor) @ linear.Blur(torch.rand(4, 5)), torch.rand(2, 3, 12, 18)
    found = recognised(linear.Physics(Counted(A)), 0 * x, A(x))
    assert found.least_squares(x, A(x), 1.0, 1.0) is not None
    close(found(x), A(x), 1e-5)


@pytest.mark.parametrize("size", [32, 43], ids=["a half", "two thirds"])
@pytest.mark.slow
def test_resizing_with_no_noise_loses_nothing_to_short_solves(model, size, monkeypatch):
    clean = (0.3 + 0.2 * U + 0.4 * (U**2 + U[:, None] ** 2 < 0.4))[None, None]
    resized = functools.partial(interpolate, size=size, mode="bicubic", antialias=True)
    A = linear.Function(resized, (1, 64, 64))
    error = (model(A(clean), A, 0.0) - clean).norm()
    converge(monkeypatch)
    assert 20 * (error / (model(A(clean), A, 0.0) - clean).norm()).log10() < 0.3


@pytest.mark.parametrize("boundary", ["zeros", "reflect", "replicate", "valid"])
@pytest.mark.parametrize("size", [(40, 9), (7, 44)], ids=str)
def test_strips_invert_the_hessian_along_each_border(boundary, size):
    """The judge is SciPy's blur of a column, for each frequency along a border."""
    kernel, grid, planes = randn(2, 1, 3, 4), (45, 48), randn(2, 1, *size)
    penalty = torch.zeros(2, 1, *grid, dtype=torch.float64)
    penalty[..., 0, 0] = 2
    every = strips_of(kernel, boundary, planes, grid)
    for strips in every:
        found = torch.zeros_like(planes)
        strips.inverse(3 + 0 * penalty[..., :1, :1], penalty)(found, planes)
        taps, x, found = (v.mT if strips.transposed else v for v in (kernel, planes, found))
        count, depth, height = *strips.hessians.shape[3:5], x.shape[2]
        gains, right = (torch.fft.rfft(v[1, 0], strips.length) for v in (taps, x))
        expected = torch.zeros_like(right)
        for f in range(strips.lowest, strips.lowest + count):
            A = torch.tensor(convolved(np.eye(height) + 0j, gains[:, f, None].numpy(), boundary))
            H = 3 * A.mH @ A + 2 * torch.eye(height)
            for first in {0, height - depth}:
                rows = slice(first, first + depth)
                expected[rows, f] += torch.linalg.solve(H[rows, rows], right[rows, f])
        close(found[1, 0], torch.fft.irfft(expected, strips.length)[:, : x.shape[3]])
    assert sum(strips.hessians.shape[3] for strips in every) == 48 // 2 + 45 // 2 + 2


@pytest.mark.parametrize("vignette", [0, 0.01], ids=["a blur", "not quite a blur"])
@pytest.mark.slow
def test_a_solve_that_is_preconditioned_poorly_goes_on(model, vignette):
    """A long kernel that lies off its centre hardly measures some borders."""
    A = linear.Blur(OFF_CENTRE / OFF_CENTRE.sum(), "reflect") @ linear.Diagonal(1 - vignette * U**2)
    draw = torch.randn_like(CLEAN)
    scores = [psnr(model(A(CLEAN) + s * draw, Counted(A), s)) for s in (1e-2, 3e-3, 1e-3)]
    assert scores[2] > scores[1] + 1 > scores[0] + 2


def test_a_physics_with_an_iterative_prox_is_not_put_to_the_test(model):
    class LinearPhysics(Counted):
        def prox_l2(self, z, y, gamma):
            raise AssertionError("it is not worth a test")

    LinearPhysics.prox_l2.__qualname__ = "LinearPhysics.prox_l2"
    A, x = linear.Radon(range(0, 180, 12), 32), torch.cat([CLEAN, CLEAN.mT])[..., :32, :32]
    model(A(x), physics := LinearPhysics(A), torch.tensor([0.05, 0.5]))
    assert max(physics.calls) <= 300


def test_a_sequence_of_systems_is_solved_and_keeps_its_products():
    root = randn(2, 12, 9)
    H, solutions = root @ root.mT, from_zero(randn(2, 1, 3, 4))

    def hessian(x):
        return (H @ x.reshape(2, 12, 1)).reshape(x.shape)

    for factor, right in zip(randn(9, 2, 1, 1, 1).exp(), randn(9, 2, 1, 3, 4)):
        system = System(hessian, factor, lambda x: 2 * x, lambda r: r / 3)
        solutions = solutions.solved(system, right, Effort(40, 0 * factor, False, 0 * factor, 40))
        exact = torch.linalg.solve(factor[:, 0] * H + 2 * torch.eye(12), right.flatten(1))
        close(solutions.latest.x.flatten(1), exact, 1e-8)
        close(solutions.latest.product, hessian(solutions.latest.x), 1e-8)


def test_the_preconditioner_tells_a_frequency_from_its_opposite():
    A = (FREQUENCIES > 0).float() * linear.Fourier()
    one = torch.ones(1, 1, 1, 1)
    data = Measurements(A(torch.randn(1, 1, 64, 64, dtype=torch.complex64)), A, one, one)
    data.phase, weight = torch.ones_like(data.like), torch.ones_like(one)
    circulant = circulant_of(data, weight, one / 2)
    window = torch.hann_window(64)
    for frequency, gain in (16, 1), (-16, 0):
        wave = data.to_planes(
            one * window * window[:, None] * (1j * torch.pi * frequency * U).exp()
        )
        found = circulant.inverse(4 * one, one)(wave).norm() / wave.norm()
        assert found == pytest.approx(1 / (1 + 4 * (gain + 0.05)), rel=0.1)


@pytest.mark.slow
def test_the_gradient_is_that_of_what_it_computes():
    model = pds.Reconstructor.pretrained().double().requires_grad_(False)
    clean, kernel = CLEAN[..., 20:32, 20:32].double(), SHAKE.kernel.double()[..., 2:5, 2:5]
    y = linear.Blur(kernel, "zeros")(clean) + 0.02 * randn(*clean.shape)

    def loss(y, kernel):
        return (model(y, linear.Blur(kernel, "zeros"), 0.02) - clean).square().sum()

    inputs = y.requires_grad_(), kernel.clone().requires_grad_()
    assert torch.autograd.gradcheck(loss, inputs, eps=1e-9, rtol=1e-2, fast_mode=True)


@pytest.mark.slow
def test_checkpoints_put_back_the_earlier_solves():
    gradients, y = [], SHAKE(CLEAN[..., :12, :12]).requires_grad_()
    for way in ("unrolled", "checkpoint"):
        torch.manual_seed(0)
        model = pds.Reconstructor(2)
        model.layer.gradient = way
        gradients.append(torch.autograd.grad(model(y, SHAKE, 0.05).square().sum(), y))
    close(*gradients, 1e-3)


def test_only_a_long_run_shows_progress(model, monkeypatch, capsys):
    y = SHAKE(CLEAN[..., :16, :16])

    def shown(seconds, **options):
        clock = itertools.accumulate(seconds)
        monkeypatch.setattr(progress, "monotonic", lambda: next(clock))
        model(y, SHAKE, 0.05, **options)
        return capsys.readouterr().err

    assert "/21" in shown(itertools.repeat(0.1))
    assert not shown(itertools.repeat(0.1), progress=False)
    assert not shown(itertools.chain([0, 0, 60], itertools.repeat(1e-3)))  # a kernel compiles


@pytest.mark.slow
def test_the_gradient_through_long_solves_does_not_explode():
    A, gradients = linear.Blur(torch.rand(4, 4) / 8, "reflect"), []
    y = A(CLEAN[..., :40, :40]) + 0.003 * torch.randn(40, 40)
    for dtype in torch.float32, torch.float64:
        model, given = pds.Reconstructor.pretrained().to(dtype), y.to(dtype).requires_grad_()
        loss = (model(given, A, 0.003) - CLEAN[..., :40, :40]).square().sum()
        gradients.append(torch.autograd.grad(loss, given)[0].double())
    assert (gradients[0] - gradients[1]).norm() < 0.1 * gradients[1].norm()


def test_learned_gains_that_start_even_are_not_taken_for_a_blur():
    A = linear.Diagonal(torch.ones(64, 64, requires_grad=True)) @ linear.Blur(SHAKE.kernel)
    assert recognised(A, 0 * CLEAN, CLEAN) is A
