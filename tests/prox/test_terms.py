"""What the battery does not ask of particular resolvents."""

import pytest
import torch
from problems import close, rand, randn, scrambled
from torch.autograd import gradgradcheck

from torchpds import linear, prox


@pytest.mark.parametrize("scale", [1, 1e4])
def test_a_spline_is_one_monotone_map_for_any_parameters(scale):
    spline, v = scrambled(prox.Spline(3), scale).double(), randn(1, 3, 500).sort().values
    for step in (1e-3, 0.5, 40.0):
        x = spline(v, step)
        assert (x.diff() >= -1e-12).all() and (x.diff() <= v.diff() + 1e-12).all()
        close(spline(x + 7 * (v - x) / step, 7.0), x, 1e-8)
    close(spline(v, 0.0), v)


def test_a_spline_learns_a_shrinkage_for_each_channel():
    spline, v = prox.Spline(2), torch.randn(500, 2)
    target = torch.stack([prox.L1(0.7)(v[:, 0]), v[:, 1] / 3], 1)
    optimiser = torch.optim.Adam(spline.parameters(), 0.2)
    for _ in range(200):
        optimiser.zero_grad()
        (spline(v) - target).square().mean().backward()
        optimiser.step()
    close(spline(v).detach(), target, 0.05)
    with pytest.raises(ValueError, match="2 channels"):
        spline(torch.randn(5, 3))


def test_least_squares_factorises_again_only_when_its_matrix_changes(monkeypatch):
    A, b, v, calls = torch.nn.Parameter(randn(5, 3)), randn(2, 5), randn(2, 3), []
    svd, resolvent = torch.linalg.svd, prox.LeastSquares(b, A)
    monkeypatch.setattr(torch.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    for count in (1, 2):
        for step in (0.1, 1e6):
            system = torch.eye(3) + step * A.T @ A
            close(resolvent(v, step), torch.linalg.solve(system, (v + step * b @ A).T).T)
        assert len(calls) == count
        A.data[0] *= 2


@pytest.mark.parametrize(
    "wrap", [lambda A: A, lambda A: linear.Compose(linear.Identity(), linear.Matrix(A))]
)
def test_least_squares_has_second_derivatives_in_its_matrix(wrap):
    inputs = [
        value.requires_grad_() for value in (randn(2, 3), randn(2, 4, 3), rand(2, 4), rand(2, 1))
    ]
    assert gradgradcheck(
        lambda v, A, w, step: prox.LeastSquares(1.0, wrap(A), w)(v, step), inputs, fast_mode=True
    )


def test_least_squares_in_fourier_space_is_optimal():
    v, b, mask = randn(2, 4, 5) * 1j, randn(2, 4, 5) + 1j, rand(5).round()
    x = prox.LeastSquares(b, linear.Fourier(), mask)(v, 3.0)
    close(x + 3 * torch.fft.ifft2(mask * (torch.fft.fft2(x, norm="ortho") - b), norm="ortho"), v)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_poisson_is_optimal_at_extremes(link):
    values = torch.tensor([-1e3, -30, -1, 0, 1, 30, 1e3]).double()
    v, counts, step = torch.cartesian_prod(values, values[4:], values[4:] ** 2 / 1e3).T
    x = prox.Poisson(counts, link)(v, step)
    slope = x.exp() - counts if link == "log" else 1 - counts / x
    close((x + step * slope - v) / (1 + step * counts), 0 * v, 1e-9)
    assert prox.Poisson(0.0)(values, 1.0).tolist() == (values - 1).relu().tolist()


def test_contradicting_equations_are_refused():
    with pytest.raises(ValueError, match="contradict"):
        prox.Affine(torch.ones(2, 4), torch.tensor([0.0, 1.0]))
    with pytest.raises(ValueError, match="contradict"):
        prox.Affine(torch.tensor([[1e6, 1e6], [1, 1]]), torch.tensor([[1e6, 1], [1e6, 1.01]]))
    A = torch.randn(2, 5)
    A = torch.cat([A, 0.3 * A[:1] - A[1:]])
    close(prox.Affine(A, A.sum(1))(torch.randn(4, 5)) @ A.T, A.sum(1).expand(4, 3), 1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e5, 1e12])
def test_every_equation_holds_whatever_its_scale(scale):
    A, b, scales = torch.randn(3, 200), torch.randn(3), torch.tensor([scale, 1, 1])
    x = prox.Affine(scales[:, None] * A, scales * b)(torch.randn(1, 200))
    close(x[0] @ A.T, b, 1e-4)
