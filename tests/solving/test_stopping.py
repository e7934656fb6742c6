"""`converged` must be true, and what has no solution must be named."""

import pickle

import pytest
import torch
from problems import close, lasso_problem, rand, randn, relative_error
from scipy.optimize import linprog
from solver_suite import SUITE

import torchpds as pds
from torchpds import fields, linear, prox, schemes

ONES = torch.ones(1, 2, dtype=torch.float64)


def lopsided(ratio, dtype=torch.float64):
    """Least squares with A = diag(ratio, 1), as a field that `solve` cannot look into."""
    curvature = torch.tensor([ratio**2, 1], dtype=dtype)
    return pds.Problem(fields=[fields.Field(lambda x: curvature * (x - 1), ratio**2, True)])


@pytest.mark.filterwarnings("ignore::UserWarning", "error::torchpds.ConvergenceWarning")
@pytest.mark.parametrize("name", SUITE)
@pytest.mark.slow
def test_the_suite_is_solved_with_its_gradients(name):
    case, t = SUITE[name](0.2, 0), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    solution = pds.solve(case.problem(t), case.start(), max_iterations=3000)
    assert solution.status == ("converged",) and case.error(solution.x, case.clarabel()) < 1e-3
    assert case.gradient_error(solution.x, t) < 1e-2


@pytest.mark.filterwarnings("ignore::torchpds.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("ratio", [1e2, 1e3, 1e5, 1e8])
def test_a_slow_direction_is_solved_or_owned_up_to(ratio, dtype):
    solution = pds.solve(lopsided(ratio, dtype), 0 * ONES.to(dtype), max_iterations=200)
    assert relative_error(solution.x, ONES) < 1e-3 or (ratio > 1e3 and not solution.converged)


@pytest.mark.filterwarnings("ignore::torchpds.ConvergenceWarning")
@pytest.mark.parametrize("slowest", [1e-3, 1e-4, 1e-5])
def test_a_slow_direction_cannot_hide_under_faster_ones(slowest):
    Q, x = torch.linalg.qr(randn(20, 20)).Q, randn(1, 20)
    A = Q * torch.cat([torch.logspace(0, -1.5, 19), torch.tensor([slowest])]) @ Q.T
    problem = pds.Problem(fields=[fields.LeastSquares(x @ A.T, A)])
    solution = pds.solve(problem, 0 * x, max_iterations=400)
    assert relative_error(solution.x, x) < 1e-3 or (slowest < 1e-3 and not solution.converged)


@pytest.mark.parametrize("offset", [1e5, 1e9])
def test_an_offset_changes_nothing(offset):
    b = randn(1, 50)
    solution = pds.solve(lasso_problem(b + offset, 0.0, 1.0), b + offset)
    close(solution.x - offset, prox.TotalVariation(1.0)(b), 1e-4)


@pytest.mark.parametrize("iterations", [4, 12, 30, 300])
def test_run_and_implicit_gradients_claim_no_more_than_they_know(iterations):
    layer = pds.UnrolledPDS(schemes.complete(2), iterations)
    assert layer.run(lopsided(1e4), 0 * ONES).status == ("max_iterations",)
    b, layer.gradient = randn(1, 30).requires_grad_(), "implicit"
    if iterations < 30:
        with pytest.warns(pds.ConvergenceWarning, match="assumes a fixed point"):
            layer(lasso_problem(b + 1e5), b + 1e5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_run_knows_when_it_has_converged(dtype):
    b = randn(2, 12).to(dtype)
    assert (
        pds.UnrolledPDS(schemes.complete(2), 400).run(lasso_problem(b, nu=0.3), b).converged.all()
    )


HOPELESS = {
    "boxes": ("infeasible", lambda: pds.Problem([prox.Box(0.0, 1.0), prox.Box(2.0, 3.0)])),
    "near": ("infeasible", lambda: pds.Problem([prox.Box(0.0, 1.0), prox.Box(1.01, 3.0)])),
    "balls": ("infeasible", lambda: pds.Problem([prox.L2Ball(), prox.Shift(prox.L2Ball(), 3.0)])),
    "inequalities": (
        "infeasible",
        lambda: pds.Problem([], [(prox.Box(upper=-rand(30)), linear.Matrix(randn(30, 5)))]),
    ),
    "slope": ("unbounded", lambda: pds.Problem([prox.Linear(-1.0), prox.Nonnegative()])),
    "valley": (
        "unbounded",
        lambda: pds.Problem([prox.Linear(randn(5))], [], [fields.LeastSquares(0.0, randn(3, 5))]),
    ),
}


@pytest.mark.parametrize("tol", [1e-3, 1e-6])
@pytest.mark.parametrize("name", HOPELESS)
def test_a_problem_with_no_solution_is_named_early(name, tol):
    status, build = HOPELESS[name]
    with pytest.warns(pds.ConvergenceWarning, match=status):
        solution = pds.solve(build(), torch.randn(1, 5), tol=tol)
    assert solution.status == pickle.loads(pickle.dumps(solution)).status == (status,)
    assert not solution.converged and solution.iterations < 1000 and len(solution) == 7


def test_each_sample_has_its_own_status():
    lower = torch.tensor([[2.0], [0.5], [torch.nan]])
    with pytest.warns(pds.ConvergenceWarning, match="2 of 3"):
        solution = pds.solve(pds.Problem([prox.Box(0.0, 1.0), prox.Box(lower, 3.0)]), randn(3, 2))
    assert solution.status == ("infeasible", "converged", "non-finite")


def test_a_distant_solution_is_not_taken_for_none():
    close(pds.solve(pds.Problem([prox.Shift(prox.L1(), 1e9)]), ONES).x, 1e9 * ONES)


def test_a_rescaled_solution_is_in_the_users_units():
    A, b = randn(30, 4) * torch.tensor([1e-2, 1, 10, 1e3]), randn(1, 30)
    rows = linear.Matrix(A * 10 ** randn(30, 1))
    problem = pds.Problem([prox.L1(0.1)], [(prox.Shift(prox.Huber(), b), rows)])
    solution = pds.solve(problem, 0 * A[:1], tol=1e-9)
    close(solution.duals[0], (rows(solution.x) - b).clamp(-1, 1), 1e-6)
    steps = pds.Steps(solution.state.gamma, solution.state.eta, 0.5, 0.3)
    close(pds.step(problem, schemes.single(), steps, solution.state).duals, solution.duals, 1e-5)
    assert pds.solve(problem, 0 * A[:1], state=solution.state).iterations == 1


def test_a_users_float32_layer_is_not_forced_into_float64():
    dense = torch.nn.Linear(4, 9, bias=False)
    b, operator = torch.randn(1, 9), linear.Function(dense, (4,))
    solution = pds.solve(pds.Problem(fields=[fields.LeastSquares(b, operator)]), torch.zeros(1, 4))
    assert solution.converged
    close(solution.x[0], torch.linalg.lstsq(dense.weight, b[0]).solution, 1e-4)


def test_the_backward_pass_follows_tol_and_max_iterations():
    b, calls = randn(1, 60).requires_grad_(), []

    def counted(v, step):
        if v.requires_grad:
            v.register_hook(lambda _: calls.append(1))
        return prox.L1(3.0)(v, step)

    def backward_iterations(**options):
        penalty = prox.Resolvent(counted), linear.Difference()
        x = pds.solve(pds.Problem([], [penalty], [fields.LeastSquares(b)]), b, **options).x
        calls.clear()
        x.sin().sum().backward()
        return len(calls)

    assert backward_iterations(tol=1e-2) < backward_iterations(tol=1e-10)
    with pytest.warns(pds.ConvergenceWarning):
        assert backward_iterations(max_iterations=7) <= 10


@pytest.mark.filterwarnings("ignore::torchpds.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_linear_programs_get_the_verdicts_of_highs(seed):
    torch.manual_seed(seed)
    A, cost, bound = randn(8, 12, 7), randn(8, 7) * 10 ** randn(8, 1), rand(8, 12)
    problem = pds.Problem([prox.Linear(cost)], [(prox.Box(upper=bound), linear.Matrix(A))])
    codes = [
        linprog(*program, bounds=(None, None)).status
        for program in zip(cost.numpy(), A.numpy(), bound.numpy())
    ]
    expected = tuple({0: "converged", 3: "unbounded"}[code] for code in codes)
    assert pds.solve(problem, 0 * cost, max_iterations=3000).status == expected
    assert len(set(expected)) == 2


@pytest.mark.parametrize("kind", [fields.LeastSquares, prox.LeastSquares])
def test_an_unbounded_quadratic_program_is_named(kind):
    A, cost = randn(4, 10), prox.Linear(-rand(10))
    data = kind(randn(1, 4), A - A.mean(1, keepdim=True))  # which is flat along (1, 1, …)
    terms = ([cost], [], [data]) if kind is fields.LeastSquares else ([cost, data], [], [])
    problem = pds.Problem([*terms[0], prox.Nonnegative()], *terms[1:])
    with pytest.warns(pds.ConvergenceWarning, match="unbounded"):
        assert pds.solve(problem, 0 * A[:1]).iterations < 500


@pytest.mark.parametrize("fence", [prox.SquaredL2(1e-7), prox.Box(-1e7, 1e7)], ids=str)
def test_a_slope_that_ends_far_away_is_not_unbounded(fence):
    close(pds.solve(pds.Problem([prox.Linear(-1.0), fence]), 0 * ONES).x, 1e7 * ONES, 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchpds.ConvergenceWarning")
@pytest.mark.parametrize("casts", [False, True])
@pytest.mark.parametrize("decades", [1, 3, 4])
def test_float32_does_not_feign_convergence(decades, casts):
    left, right, x = *(torch.linalg.qr(torch.randn(n, 20)).Q for n in (30, 20)), torch.randn(1, 20)
    A = left * torch.logspace(0, -decades, 20) @ right
    field = fields.Field(lambda v: ((v.float() if casts else v) @ A.T - x @ A.T) @ A, 1.001, True)
    solution = pds.solve(pds.Problem(fields=[field]), 0 * x, tol=1e-4, max_iterations=1500)
    assert relative_error(solution.x, x) < 1e-3 or (decades > 1 and not solution.converged)
    assert bool(solution.converged) == (solution.status == ("converged",))
