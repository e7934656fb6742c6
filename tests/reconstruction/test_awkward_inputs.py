"""Weak noise, wild values and unusual operators, which must never spoil an image in silence."""

from types import SimpleNamespace

import pytest
import skimage
import torch
from problems import close

import torchpds as pds
from torchpds import linear

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

CLEAN = torch.tensor(skimage.data.camera()[60:252:4, 150:342:4] / 255).float()[None, None]
BELL = (-(torch.arange(9) - 4).square() / 4.5).exp()
GAUSSIAN = BELL[:, None] * BELL / BELL.sum() ** 2
FREQUENCIES = torch.fft.fftfreq(48, 1 / 48)
LINES = ((FREQUENCIES.abs() < 5) | (FREQUENCIES % 3 == 0)).float()
CORNER = torch.arange(48 * 48).reshape(1, 1, 48, 48) == 2 * 48 + 2


@pytest.fixture(scope="module")
def model():
    return pds.Reconstructor.pretrained().requires_grad_(False)


def psnr(x):
    """Away from the borders, and from the corner."""
    return -10 * float((x - CLEAN)[..., 10:-7, 10:-7].abs().square().mean().log10())


def as_physics(A, **more):
    return SimpleNamespace(A=A, A_adjoint=A.adjoint, **more)


@pytest.mark.parametrize(
    "A",
    [
        linear.Blur(GAUSSIAN),
        as_physics(linear.Blur(GAUSSIAN)),
        linear.Subsample(2) @ linear.Blur(GAUSSIAN),
        LINES * linear.Fourier(),
        pytest.param(linear.Blur(torch.eye(11) / 11, "valid"), marks=pytest.mark.slow),
    ],
    ids=["blur", "physics", "enlarging", "lines", "valid"],
)
def test_less_noise_gives_no_worse_image(model, A):
    y = getattr(A, "A", A)(CLEAN)
    draw = torch.randn_like(y)
    scores = torch.tensor([psnr(model(y + s * draw, A, s)) for s in (5e-3, 1e-3, 1e-4, 0.0)])
    assert (scores > scores.cummax(0).values - 0.4).all() and scores[0] > 20


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: (y, None, torch.where(CORNER, 0, 0.05)),
        lambda y: (y, None, torch.where(CORNER, 1e9, 0.05)),
        lambda y: (torch.where(CORNER, torch.nan, y), None, torch.where(CORNER, 1e9, 0.05)),
        lambda y: (torch.where(CORNER, -1e30, y), None, 0.05),
        lambda y: (torch.where(CORNER, torch.nan, y), linear.Diagonal((~CORNER).float()), 0.05),
    ],
    ids=["zero noise", "huge noise", "NaN with huge noise", "hot pixel", "masked NaN"],
)
def test_one_value_does_not_spoil_the_rest(model, spoil):
    y = CLEAN + 0.05 * torch.randn_like(CLEAN)
    assert psnr(model(*spoil(y))) > psnr(model(y, 0.05)) - 0.2


def test_nor_does_a_hot_pixel_under_a_blur_or_a_large_offset(model):
    A = linear.Blur(GAUSSIAN)
    y = A(CLEAN) + 0.01 * torch.randn_like(CLEAN)
    right = psnr(model(y, A, 0.01))
    assert psnr(model(torch.where(CORNER, 1e5, y), A, 0.01)) > right - 0.2
    assert psnr(model(y + A(1e7 + 0 * y.double()), A, 0.01) - 1e7) > right - 0.2


@pytest.mark.slow
def test_the_air_stays_empty_where_the_coil_maps_are_zero(model):
    u = torch.linspace(-1, 1, 48)
    body = u[:, None] ** 2 + u**2 < 0.7
    maps = torch.stack([(-((u - a) ** 2) / 2 + 1j * a * u[:, None]).exp() for a in (1, -1)])
    A = LINES * linear.Fourier() @ linear.Coils(maps * body)
    x = model(A(body * CLEAN + 0j), A, 0.01)
    assert not x[..., ~body].any() and (x - CLEAN)[..., body].abs().mean() < 0.05


def test_it_warns_of_a_blur_across_slices_and_of_a_result_that_misses_the_data(model):
    with pytest.warns(UserWarning, match="train/bead.py") as caught:
        model(torch.rand(1, 1, 6, 8, 8), linear.Blur(torch.ones(1, 1, 3, 3, 3) / 27), 0.3)
    assert caught[0].filename == __file__
    twice = linear.Stack([linear.Identity(), linear.Identity()])
    with pytest.warns(UserWarning, match="misses its measurements"):
        model(torch.stack([CLEAN, 1 - CLEAN], 1)[..., :16, :16], twice, 0.01)


def test_checkpoints_give_the_same_gradient_and_an_empty_mask_a_finite_one():
    mask = torch.stack([torch.rand(1, 12, 12) < 0.5, torch.zeros(1, 12, 12)]).float()
    gradients = []
    for way in ("unrolled", "checkpoint"):
        model, y = pds.Reconstructor.pretrained(), (mask * CLEAN[..., :12, :12]).requires_grad_()
        model.layer.gradient = way
        model(y, linear.Diagonal(mask), 0.05).square().sum().backward()
        gradients.append([y.grad, *(p.grad for p in model.parameters())])
    assert all(g.isfinite().all() for g in gradients[0])
    close(*gradients, 1e-3)


def test_a_matrix_senses_an_image(model):
    image = CLEAN[..., 8:20, 8:24]
    A = linear.Matrix(torch.randn(120, 192) / 11)
    with pytest.raises(ValueError, match="shape"):
        model(A(image.flatten(1)), A, 0.01, shape=(1, 12, 12))
    x = model(A(image.flatten(1)), A, 0.01, shape=(1, 12, 16))
    assert (x - image).square().mean() < 0.1 * image.var()


def test_the_noise_is_estimated_for_any_operator_that_blurs(model):
    blur = linear.Blur(GAUSSIAN)
    y = blur(CLEAN) + 0.01 * torch.randn_like(CLEAN)
    for A in (blur.H, as_physics(blur)):
        close(model(y, A), model(y, blur), 2e-3)


def test_it_takes_deepinvs_keywords_maps_stacks_and_pairs_of_channels(model):
    y = CLEAN[..., :16, :16] + 0.1 * torch.randn(1, 1, 16, 16)
    expected, identity = model(y, noise=0.1), as_physics(linear.Identity())
    close(model(y, sigma=0.1), expected)
    close(model(y, torch.full_like(y, 0.1)), expected, 1e-3)
    close(model(y, physics=identity, sigma=0.1), expected, 1e-3)
    stack = SimpleNamespace(physics_list=[identity, identity])
    assert (model([y, y], stack, 0.1 * 2**0.5) - expected).std() < 0.01
    with pytest.raises(TypeError, match="only one"):
        model(y, noise=0.1, sigma=0.1)

    class MRI(torch.nn.Identity):
        A = A_adjoint = torch.nn.Identity.forward

    z = y * (0.6 + 0.8j)
    pairs = model(torch.cat([z.real, z.imag], 1), MRI(), 0.1)
    assert (torch.complex(*pairs.chunk(2, 1)) - model(z, 0.1 * 2**0.5)).std() < 0.01
