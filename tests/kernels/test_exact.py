"""The exact fused LASSO prox."""

import numpy as np
import pytest
import torch
from backends import compare_exact
from problems import close, cvxpy_lasso, rand, randn
from torch.autograd import gradcheck, gradgradcheck

import torchpds as pds
from torchpds import prox
from torchpds.kernels.exact import cpu, scans


@pytest.mark.parametrize("seed", range(16))
def test_it_agrees_with_cvxpy_for_weights_and_penalties_by_position(seed):
    torch.manual_seed(seed)
    b = randn(30).cumsum(0).round() / 2 if seed & 8 else randn(30)  # with ties, and without
    mu = rand(30) * (rand(30) > 0.3) if seed & 1 else 0.2
    nu = 2 * rand(29) * (rand(29) > 0.2) if seed & 2 else 0.7
    weight = 0.1 + 3 * rand(30) if seed & 4 else 1.0
    close(prox.FusedLasso(mu, nu)(b, 1.0, weight), cvxpy_lasso(b, mu, nu, weight), 1e-4)


@pytest.mark.parametrize("mu", [0.0, 0.05])
def test_missing_points_reach_the_least_objective(mu):
    b, weight = randn(40), (rand(40) > 0.4).double()
    weight[:3] = weight[-3:] = 0

    def objective(x):
        return (weight * (x - b) ** 2).sum() / 2 + mu * x.abs().sum() + 0.3 * x.diff().abs().sum()

    x = prox.FusedLasso(mu, 0.3)(b.where(weight > 0, torch.nan), 1.0, weight)
    assert objective(x) <= objective(cvxpy_lasso(b, mu, 0.3, weight)) + 1e-9


def test_its_first_and_second_derivatives_are_right():
    inputs = [
        v.requires_grad_() for v in (randn(2, 12), 0.5 + rand(2, 12), rand(12) / 3, rand(2, 11))
    ]

    def exact(b, weight, mu, nu):
        return prox.FusedLasso(mu, nu)(b, 1.0, weight)

    assert gradcheck(exact, inputs) and gradgradcheck(exact, inputs, fast_mode=True)


def test_a_signal_that_makes_the_taut_string_quadratic_is_solved():
    n = 300_000
    b = torch.linspace(0, 1, n, dtype=torch.float64) * 4 / n
    b[0], b[-1] = -2, 2
    x = prox.TotalVariation(1.0)(b)
    dual = (x - b).cumsum(0)
    assert dual.abs().max() <= 1 + 1e-9 and abs(dual[-1]) < 1e-9
    assert (x.diff().abs() - dual[:-1] * x.diff()).sum() < 1e-9  # the duality gap


def test_it_gives_the_gbm_minimiser(gbm):
    denoiser = pds.FusedLassoDenoiser(resolvent="exact", learn_penalties=False)
    close(denoiser(gbm[0]), gbm[2], 1e-11)
    assert not list(denoiser.parameters())


@pytest.mark.parametrize("graph", ["complete", "sequential", "star"])
@pytest.mark.parametrize("resolvent", ["split", "exact"])
def test_agents_converge_to_the_minimiser(graph, resolvent):
    b, weight, nu = randn(20), 0.5 + rand(20), rand(19)
    iterations = 1500 if resolvent == "split" else 200
    denoiser = pds.FusedLassoDenoiser(0.1, nu, iterations, 3, graph, resolvent=resolvent)
    with torch.no_grad():
        assert np.allclose(denoiser(b, weight=weight), cvxpy_lasso(b, 0.1, nu, weight), atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("points", [1, 2, 50, 1000, 30_000])
def test_scans_equal_the_direct_solver_without_its_help(points, weighted, dtype, monkeypatch):
    solve, calls = cpu.solve, []
    monkeypatch.setattr(cpu, "solve", lambda *inputs: calls.append(1) or solve(*inputs))
    compare_exact("torch", points, dtype, weighted)
    assert len(calls) == 2  # the expected values'


@pytest.mark.parametrize("case", ["missing points", "mu by position", "out of rounds"])
def test_what_scans_do_not_solve_goes_to_the_cpu(case, monkeypatch):
    b, weight = randn(3, 40), torch.ones(3, 40).double()
    weight[1, 5:9] = case != "missing points"
    mu = rand(40) / 5 if case == "mu by position" else 0.1
    monkeypatch.setattr(scans, "ROUNDS", 1 if case == "out of rounds" else 100)
    close(*(prox.FusedLasso(mu, 0.5, backend=name)(b, 1.0, weight) for name in ("torch", "numba")))


@pytest.mark.parametrize(
    "shapes", [[(), (), ()], [(3, 1), (3, 1), (3, 1)], [(40,), (3, 40), (39,)]], ids=str
)
def test_the_backward_kernel_equals_the_formula(shapes):
    inputs = [v.requires_grad_() for v in (randn(3, 40), *(torch.rand(s).double() for s in shapes))]
    (b, weight, mu, nu), probe = inputs, randn(3, 40)
    x = prox.FusedLasso(mu / 3, nu * (nu > 0.1))(b, 1.0, weight * (weight > 0.1))
    formula = torch.autograd.grad(x, inputs, probe, create_graph=True)
    close(torch.autograd.grad(x, inputs, probe), formula)
