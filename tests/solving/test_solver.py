import cvxpy as cp
import numpy as np
import pytest
import torch
from problems import SCHEMES, close, full_problem, lasso_problem, minimise, randn, relative_error
from scipy.optimize import linprog

import torchpds as pds
from torchpds import fields, linear, prox, schemes


@torch.inference_mode()
@pytest.mark.slow
def test_ten_agents_solve_gbm_in_1500_iterations(gbm):
    """At two scales, from zero and from the data."""
    b, owner, exact = gbm
    scale, start = torch.tensor([[1, 1, 1000, 1000], [0, 1, 0, 1]]).double()[..., None]
    problem = lasso_problem(scale * b, 0.01 * scale, 5.0 * scale, 10, owner)
    solution = pds.solve(problem, start * scale * b)
    assert solution.converged.all() and solution.iterations <= 1500
    assert max(relative_error(x, exact) for x in solution.x / scale) <= 1e-6


@pytest.mark.parametrize("scale", [1e-3, 1, 1000])
def test_a_design_matrix_of_any_scale_needs_no_tuning(scale):
    A, b, x = scale * randn(30, 20), randn(1, 30), cp.Variable(20)
    terms = [prox.L1(0.1)], [(prox.L1(2.0), linear.Difference())], [fields.LeastSquares(b, A)]
    solution = pds.solve(pds.Problem(*terms), torch.zeros(1, 20, dtype=b.dtype), tol=1e-8)
    fit = cp.sum_squares(A.numpy() / scale @ x - b[0].numpy()) / 2
    expected = minimise(fit + (0.1 * cp.norm1(x) + 2 * cp.norm1(cp.diff(x))) / scale, x)
    assert solution.converged.all() and solution.iterations <= 1500
    close(scale * solution.x[0], expected, 1e-5)


@pytest.mark.parametrize("name", SCHEMES)
def test_every_scheme_reaches_the_minimiser(name):
    problem, x = full_problem(SCHEMES[name], batch=1), cp.Variable(5)
    terms = [0.2 * cp.norm1(L(torch.eye(5).double()).T.numpy() @ x) for _, L in problem.composites]
    for resolvent in problem.resolvents:
        shifted = x - resolvent.offset[0].numpy()
        terms.append(0.1 * cp.norm1(shifted) + 0.15 * cp.sum_squares(shifted))
    for field in problem.fields:
        A = field.operator(torch.eye(5).double()).T.numpy()
        terms.append(cp.sum_squares(A @ x - field.target[0].numpy()) / 2)
    solution = pds.solve(problem, randn(1, 5), SCHEMES[name], tol=1e-9)
    close(solution.x[0], minimise(sum(terms), x), 1e-6)


def test_it_picks_the_ring_for_a_game():
    A = randn(4, 6)
    strategies = prox.Blocks([prox.Simplex(), prox.Simplex()], [4, 6])
    solution = pds.solve(
        pds.Problem([strategies], [], [fields.Bilinear(A)]), randn(1, 10), tol=1e-9
    )
    u, v = solution.x[0].split([4, 6])
    bounds = [(0, None)] * 4 + [(None, None)]
    program = linprog(
        [0, 0, 0, 0, 1], np.c_[A.T, -np.ones(6)], np.zeros(6), [[1, 1, 1, 1, 0]], [1], bounds
    )
    assert float(u @ A @ v) == pytest.approx(program.fun, abs=1e-6)


def test_the_duals_certify_the_solution():
    b = randn(2, 30)
    solution = pds.solve(lasso_problem(b, 0.0, 0.7), b, tol=1e-10)
    (dual,) = solution.duals
    assert dual.abs().max() <= 0.7 + 1e-7
    close(solution.x - b, torch.nn.functional.pad(dual, (1, 1)).diff(), 1e-7)


def test_each_sample_stops_on_its_own():
    b = randn(3, 40) * torch.tensor([[1e-3], [1], [1e3]])
    together = pds.solve(lasso_problem(b, nu=1.0), b, tol=1e-4)
    alone = [pds.solve(lasso_problem(row, nu=1.0), row, tol=1e-4) for row in b.split(1)]
    close(together.x, torch.cat([solution.x for solution in alone]), 1e-7)
    assert len({solution.iterations for solution in alone}) > 1


def test_a_warm_start_is_finished_at_once():
    b = randn(2, 40)
    first = pds.solve(lasso_problem(b), b, tol=1e-9)
    assert pds.solve(lasso_problem(b), b, state=first.state).iterations == 1 < first.iterations


def test_float32_converges_at_the_default_tolerance():
    b = torch.randn(2, 100)
    solution = pds.solve(lasso_problem(b, nu=1.0), b)
    assert solution.converged.all() and solution.x.dtype == torch.float32
    close(solution.x, prox.FusedLasso(0.01, 1.0)(b), 1e-3)


def test_given_steps_run_the_plain_iteration():
    b, scheme = randn(1, 20), schemes.complete(2)
    problem = lasso_problem(b)
    steps = pds.paper_steps(problem, scheme, b)
    solution = pds.solve(problem, b, scheme, steps, tol=1e-3)
    close(solution.x, pds.UnrolledPDS(scheme, solution.iterations, steps=steps)(problem, b))


def test_it_reports_what_did_not_converge():
    b = randn(2, 40)
    with pytest.warns(pds.ConvergenceWarning, match="raise max_iterations"):
        assert not pds.solve(lasso_problem(b), b, max_iterations=3).converged.any()
    b[0, 3] = torch.nan
    with pytest.warns(pds.ConvergenceWarning, match="1 turned non-finite"):
        solution = pds.solve(lasso_problem(b), b)
    assert solution.converged.tolist() == [False, True]
    assert solution.x.isnan().any(1).tolist() == [True, False]


def test_an_unknown_needs_a_batch_axis():
    for A in (randn(7, 5), randn(5, 5)):
        with pytest.raises(ValueError, match="batch axis"):
            pds.solve(pds.Problem([], [(prox.L1(), linear.Matrix(A))]), randn(5))
        with pytest.raises(ValueError, match="batch axis"):
            pds.solve(pds.Problem(fields=[fields.LeastSquares(1.0, A)]), randn(5))


def test_it_shows_its_progress(capsys):
    b, calls = randn(2, 40), []
    solution = pds.solve(lasso_problem(b), b, progress=lambda *call: calls.append(call))
    assert len(calls) > 3 and calls[-1][0] == solution.iterations
    close(calls[-1][1], solution.residual)
    pds.solve(lasso_problem(b), b, progress=True)
    assert "residual" in capsys.readouterr().err


@pytest.mark.parametrize("as_resolvent", [False, True])
def test_a_complex_unknown(as_resolvent):
    A, b = (randn(*shape) + 1j * randn(*shape) for shape in [(12, 6), (1, 12)])
    A, x = A * 10 ** torch.linspace(-1, 1, 6), cp.Variable(6, complex=True)
    expected = minimise(cp.sum_squares(A.numpy() @ x - b[0].numpy()) / 2 + 2 * cp.norm1(x), x)
    terms = [prox.L1(2.0)], [], [fields.LeastSquares(b, A)]
    if as_resolvent:
        terms = ([prox.LeastSquares(b, A), prox.L1(2.0)],)
    close(pds.solve(pds.Problem(*terms), 0 * A[:1]).x[0], expected, 1e-5)
    layer = pds.UnrolledPDS(schemes.complete(2), 2)
    assert torch.autograd.gradcheck(
        lambda x0: layer(pds.Problem(*terms), x0), A[:1].clone().requires_grad_()
    )


def test_a_real_unknown_with_complex_data():
    x, mask = randn(1, 4, 6), (randn(4, 6) > -1).double()
    for data in (fields.LeastSquares, prox.LeastSquares):
        term = data(mask * torch.fft.fft2(x, norm="ortho"), linear.Fourier(), mask)
        ridge = prox.SquaredL2(0.1)
        terms = ([ridge], [], [term]) if data is fields.LeastSquares else ([ridge, term],)
        found = pds.solve(pds.Problem(*terms), 0 * x).x.requires_grad_()
        (gradient,) = torch.autograd.grad((term.value(found) + ridge.value(found)).sum(), found)
        close(gradient, 0 * x, 1e-6)
