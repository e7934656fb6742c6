"""The operators of imaging, against SciPy, scikit-image and PyWavelets."""

import numpy as np
import pytest
import pywt
import torch
from blurs import MODES, convolved
from problems import close, rand, randn
from scipy import signal
from torch.autograd import gradcheck

import torchpds as pds
from torchpds import fields, linear, prox


def dense(operator, like):
    """The matrix of the operator on one sample, after a check that the adjoint is its transpose."""
    basis = torch.eye(like[0].numel(), dtype=like.dtype).reshape(-1, *like.shape[1:])
    images = operator(basis)
    y = torch.randn_like(images)
    close(operator.transpose_at(y, basis).flatten(1), y.flatten(1) @ images.flatten(1).mH + 0)
    return images.flatten(1).T


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("size", [(1, 1), (2, 3), (5, 5), (4, 7), (2, 2, 2), (3, 4, 3)], ids=str)
@pytest.mark.parametrize("leading", [(), (2, 1), (1, 3), (2, 3)], ids=str)
def test_a_blur_is_scipys(boundary, size, leading):
    x, kernel = randn(2, 3, *(5, 7, 9)[-len(size) :]), randn(*leading, *size)
    blur, each = linear.Blur(kernel, boundary), kernel.expand(2, 3, *size).flatten(0, 1)
    expected = [convolved(a.numpy(), k.numpy(), boundary) for a, k in zip(x.flatten(0, 1), each)]
    close(blur(x).flatten(0, 1), torch.tensor(np.array(expected)))
    y = torch.randn_like(blur(x))
    close((blur(x) * y).sum(), (x * blur.adjoint(y)).sum())


@pytest.mark.parametrize("boundary", ["circular", "zeros", "reflect", "replicate"])
def test_a_complex_kernel_larger_than_the_image(boundary):
    x, kernel = randn(1, 1, 3, 4) + 1j * randn(1, 1, 3, 4), randn(8, 5) + 1j * randn(8, 5)
    blur = linear.Blur(kernel, boundary)
    mode = {"circular": "wrap", "zeros": "constant", "reflect": "reflect"}.get(boundary, "edge")
    expected = signal.convolve(np.pad(x[0, 0], [(3, 4), (2, 2)], mode), kernel, "valid")
    close(blur(x)[0, 0], torch.tensor(expected))
    assert torch.linalg.matrix_norm(dense(blur, x), 2) <= blur.norm(x)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("kind", ["shake", "box", "signed"])
def test_a_blurs_bound_is_within_a_tenth(boundary, kind):
    kernel = {"shake": rand(9, 9) ** 20, "box": 1 + 0 * rand(7, 7), "signed": randn(3, 3)}[kind]
    blur, x = linear.Blur(kernel, boundary), randn(1, 1, 24, 25)
    ratio = blur.norm(x) / torch.linalg.matrix_norm(dense(blur, x), 2)
    repeats = boundary in ("reflect", "replicate")
    assert 1 <= ratio <= (2 if repeats and kind == "signed" else 1.1)


def test_each_samples_kernel_has_its_own_bound_and_follows_changes():
    kernel, x = rand(2, 1, 5, 5), randn(2, 3, 8, 8)
    blur = linear.Blur(kernel)
    for _ in range(2):
        close(blur.norm(x), kernel.sum((1, 2, 3)))
        close(blur(x), linear.Blur(kernel.clone())(x))
        kernel[0] *= 3


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db2", "db3", "db4", "sym8", "coif2"])
@pytest.mark.parametrize("shape", [(32,), (8, 24), (8, 8, 16)], ids=str)
def test_a_wavelet_transform_is_pywavelets(name, shape):
    x, wavelet = randn(2, 1, *shape), linear.Wavelet(name, 3, len(shape))
    expected, _ = pywt.coeffs_to_array(pywt.wavedecn(x[1, 0].numpy(), name, "periodization", 3))
    close(wavelet(x)[1, 0], torch.tensor(expected))
    close(wavelet.adjoint(wavelet(x)), x, 1e-9)


def test_coils_and_spacing():
    maps, x = randn(3, 4, 5) + 1j * randn(3, 4, 5), randn(2, 1, 4, 5) + 0j
    close(linear.Coils(maps)(x), maps * x)
    close(linear.Coils(maps).norm(x), torch.linalg.matrix_norm(dense(linear.Coils(maps), x), 2))
    assert gradcheck(lambda m: linear.Coils(m).adjoint(maps * x), maps.requires_grad_())
    gradient = linear.Gradient(2, (0.5, 4))
    close(gradient(x), linear.Gradient()(x) / torch.tensor([0.5, 4])[:, None, None])
    close(gradient.norm(x), torch.linalg.matrix_norm(dense(gradient, x), 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: linear.Blur(rand(2, 3, 3))(x), "kernel for each sample"),
        (lambda x: linear.Blur(rand(3, 1, 3, 3))(x), "kernel for each sample"),
        (lambda x: linear.Blur(rand(9, 9), "valid")(x), "at least as large"),
        (lambda x: linear.Radon([0], 6, centre=float("nan")), "one finite number"),
        (lambda x: linear.Radon([0], 6, centre=x.mean().requires_grad_()), "no gradient"),
        (lambda x: linear.Radon([0, 90], 6).filtered_back_projection(x), "angles, detectors"),
        (lambda x: linear.Radon([0], 5)(x), "needs a batch of"),
        (lambda x: linear.Wavelet()(x), "pad or crop"),
        (lambda x: linear.Wavelet("bior2.2"), "orthogonal"),
        (lambda x: linear.Coils(rand(2, 5, 5))(x), "do not fit"),
        (lambda x: linear.Select(3, 3), "consecutive"),
        (lambda x: linear.Gradient(2, 0.0), "positive"),
        (lambda x: (linear.Gradient() + linear.Identity())(x), "cannot be added"),
        (lambda x: linear.Identity() @ x, "call it"),
        (lambda x: linear.Identity() * x, "mask \\* A"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(rand(2, 1, 6, 6))


def blur(size=3):
    return linear.Blur(randn(size, size))


def first():
    return linear.Select(slice(1), 2)


def second():
    return linear.Select(slice(1, 2), 2)


# name: (the operator on (batch, 2, 4, 6), and how much too large its bound may be)
ALGEBRA = {
    "masks": (lambda: rand(4, 6) * linear.Diagonal(rand(4, 6)) - linear.Identity(), 1),
    "blurs": (lambda: 0.5 * blur().H @ blur(5) - linear.Identity() / 3, 1),
    "matrices": (lambda: linear.Matrix(randn(3, 6)).H @ linear.Matrix(randn(3, 6)), 1),
    "coarse": (lambda: linear.Subsample(2) @ blur(), 1),
    "ragged": (lambda: linear.Subsample(4) @ linear.Identity(), 1),
    "disjoint sum": (lambda: 3 * first() - second() * np.float64(2), 1),
    "disjoint stack": (lambda: linear.Stack([blur() @ first(), 5 * second()]), 1),
    "stack": (lambda: linear.Stack([linear.Identity(), -linear.Wavelet("haar", 1)], -1), 1),
    "complex": (lambda: (1j * linear.Fourier()).H + blur(), 1.3),
}


@pytest.mark.parametrize("name", ALGEBRA)
def test_the_algebra_has_exact_adjoints_and_tight_bounds(name):
    (build, slack), x = ALGEBRA[name], randn(1, 2, 4, 6) + 0j
    operator = build()
    ratio = operator.norm(x) / torch.linalg.matrix_norm(dense(operator, x), 2)
    assert 1 <= ratio <= slack + 1e-8
    pds.verify(pds.Problem([], [(prox.L1(), operator)]), x)


def test_the_algebra_computes_what_it_says():
    A, B, x = blur(), linear.Matrix(randn(6, 6)), randn(2, 2, 4, 6)
    close((2 * A @ B - B.H + A / 4)(x), 2 * A(B(x)) - B.adjoint(x) + A(x) / 4)
    close(linear.Stack([A, B], 2)(x), torch.stack([A(x), B(x)], 2))
    assert torch.equal(linear.Select(-1, 2)(x), x[:, 1]) and A.H.H is A


CLOSED = {
    "blur": lambda k, m: linear.Blur(k),
    "convolution": lambda k, m: linear.Convolution(k[:1], padding_mode="circular"),
    "mask": lambda k, m: m * linear.Identity(),
    "fourier": lambda k, m: linear.Fourier(),
    "centred fourier": lambda k, m: m * linear.Fourier(centred=True),
    "masked fourier": lambda k, m: m * linear.Fourier(),
    "coarse": lambda k, m: linear.Subsample(2) @ linear.Blur(k),
    "scaled": lambda k, m: 3 * (linear.Subsample(2) @ linear.Blur(k)),
    "subsample": lambda k, m: linear.Subsample(4),
    "nested": lambda k, m: m * linear.Fourier() @ linear.Wavelet("haar", 1),
}


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("name", CLOSED)
def test_least_squares_is_in_closed_form(name, phase):
    v, step, kernel, mask = (
        phase * randn(2, 1, 4, 6),
        rand(2, 1, 1, 1),
        rand(2, 1, 2, 5),
        rand(4, 6),
    )
    mask = mask * (mask > 0.4)
    y, weight = torch.randn_like(CLOSED[name](kernel, mask)(v)), rand(2, 1, 1, 1)

    def resolve(kernel, mask, step):
        return prox.LeastSquares(y, CLOSED[name](kernel, mask), weight)(v, step)

    x = torch.vmap(resolve)(kernel[None], mask[None], step[None])[0]  # which CG would refuse
    close(x + step * fields.LeastSquares(y, CLOSED[name](kernel, mask), weight)(x), v)
    assert gradcheck(resolve, [u.requires_grad_() for u in (kernel, mask, step)], fast_mode=True)


def test_a_weight_by_pixel_falls_back_on_conjugate_gradients():
    v, y, weight, operator = randn(1, 1, 4, 6), randn(1, 1, 4, 6), rand(4, 6), blur()
    x = prox.LeastSquares(y, operator, weight)(v)
    close(x + operator.adjoint(weight * (operator(x) - y)), v, 1e-8)
