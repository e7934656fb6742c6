"""Products of operators."""

import pytest
import torch
from problems import close, rand, randn

from torchpds import linear, prox
from torchpds.linear.base import adjoint_at

S, B = linear.Subsample(2), linear.Blur(torch.tensor([[1.0, 2, 0], [0, 3, 1], [1, 0, 1]]) / 9)
D, M = linear.Diagonal(torch.linspace(0.1, 2, 8)), linear.Matrix(torch.eye(8).roll(1, 0) + 0.3)
BRACKETS = {
    "two blurs": (S @ B @ B, S @ (B @ B)),
    "a factor": (2 * S @ B, 2 * (S @ B)),
    "matrices": (D @ M @ M, D @ (M @ M)),
    "four": (((D @ D) @ B) @ B, D @ ((D @ B) @ B)),
}


@pytest.mark.parametrize("name", BRACKETS)
def test_brackets_change_neither_a_bound_nor_a_closed_form(name):
    (first, second), x = BRACKETS[name], rand(1, 1, 8, 8)
    close(first.norm(x), second.norm(x))
    dense = first(torch.eye(64, dtype=x.dtype).reshape(64, 1, 8, 8)).flatten(1).T
    assert first.norm(x) >= torch.linalg.matrix_norm(dense, 2)
    y = randn(*first(x).shape)
    exact = torch.linalg.solve(torch.eye(64) + dense.T @ dense, x.flatten() + dense.T @ y.flatten())
    terms = [prox.LeastSquares(y, A) for A in (first, second)]
    assert terms[0].is_direct(x) == terms[1].is_direct(x) == (name in ("two blurs", "a factor"))
    for term in terms:
        close(term(x, 1.0).flatten(), exact, 1e-6)


@pytest.mark.parametrize("size", [(7, 7), (8, 9), (9, 10)])
def test_subsampling_inside_a_product_takes_any_size(size):
    x, half = randn(2, 1, *size), linear.Subsample(2)
    mask = linear.Diagonal(randn(*size))
    for L in (
        half @ mask,
        half @ (mask + linear.Identity()),
        half @ mask + half,
        half @ half @ mask,
    ):
        y = torch.randn_like(L(x))
        close((adjoint_at(L, y, x) * x).sum(), (y * L(x)).sum())


SCALED = {
    "stack": lambda s: linear.Stack(
        [s * linear.Identity(), s * linear.Gradient(1).H @ linear.Gradient(1)]
    ),
    "parts": lambda s: s * linear.Select(0, 2, 2) + s * linear.Select(1, 2, 2),
    "coils": lambda s: linear.Coils(s * torch.ones(2, 2, 8)),
    "enlarging": lambda s: linear.Subsample(2) @ linear.Blur(s * torch.ones(2, 2)),
    "reflection": lambda s: linear.Convolution(s * torch.ones(2, 1, 1, 3), padding_mode="reflect"),
    "graph": lambda s: (
        linear.Incidence([(0, 1), (1, 5)], 8) @ linear.Diagonal(s * torch.arange(8.0))
    ),
}


@pytest.mark.parametrize("name", SCALED)
@pytest.mark.parametrize("scale", [1e-30, 1e-22, 1e20, 1e30])
def test_a_bound_scales_with_its_operator(name, scale):
    x = torch.rand(1, 1, 2, 8)
    close(SCALED[name](scale).norm(x) / scale, SCALED[name](1.0).norm(x), 1e-5)


@pytest.mark.parametrize("size", [(15, 15), (16, 16), (11, 13)])
@pytest.mark.parametrize("kernel", [torch.ones(5, 5), torch.arange(-4.0, 8).reshape(3, 4)])
def test_a_subsampled_blur_has_a_close_bound_at_any_size(size, kernel):
    A = linear.Subsample(3) @ linear.Blur(kernel.double())
    basis = torch.eye(size[0] * size[1]).double().reshape(-1, 1, *size)
    exact = torch.linalg.matrix_norm(A(basis).flatten(1), 2)
    assert exact <= A.norm(basis[:1]) <= 1.25 * exact


@pytest.mark.parametrize("grid", [(64, 45), (5, 130), (301,), (9, 20, 17)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_convolution_of_many_channels_has_its_exact_norm(grid, dtype):
    for sizes in ([3, 3, 3], [1, 4, 2], [5, 1, 1]):
        kernel = torch.randn(7, 6, *sizes[: len(grid)], dtype=dtype)
        exact = torch.linalg.matrix_norm(torch.fft.fftn(kernel, grid).flatten(2).movedim(2, 0), 2)
        A = linear.Convolution(kernel, padding_mode="circular")
        bound = float(A.norm(torch.zeros(1, 6, *grid, dtype=dtype)))
        assert bound == pytest.approx(float(exact.max()), rel=1e-9)
