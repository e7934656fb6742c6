"""The default layer reaches the minimiser of a badly scaled problem in tens of iterations."""

import cvxpy as cp
import numpy as np
import programs
import pytest
import torch
from problems import close, rand, randn
from programs_by_form import TERMS, D, Program

import torchpds as pds
from torchpds import fields, linear, prox

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def run(problem, x0, iterations, **options):
    return pds.UnrolledPDS(iterations=iterations, **options)(problem, x0).detach()


def error(x, exact):
    return float((x - exact).norm() / exact.norm())


def minimiser(shape, objective):
    x = cp.Variable(shape)
    cp.Problem(cp.Minimize(objective(x))).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    return torch.tensor(x.value)


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("name", programs.KINDS)
def test_it_solves_each_kind_of_program(name, float64):
    program = programs.KINDS[name]()
    exact = program.minimiser()
    assert error(run(program.problem, program.x0, 200), exact) < 1e-6
    assert error(run(program.problem, program.x0.float(), 200), exact) < 1e-5
    in_float32 = run(lambda t, x: program.problem, program.x0.float(), 200)
    assert error(in_float32, exact) < (2e-2 if "trend" in name else 1e-3)  # its steps grow less
    assert error(pds.solve(program.problem, program.x0).x, exact) < 1e-6


def test_the_papers_fused_lasso_takes_fifty_iterations(data):
    table = np.genfromtxt(data / "gbm_experiment.csv", delimiter=",", names=True)
    b = torch.tensor(table["b"], dtype=torch.float32)[None]
    problem = pds.Problem([prox.L1(0.01)], [(prox.L1(5.0), D())], [fields.LeastSquares(b)])
    assert error(run(problem, b, 50), torch.tensor(table["solution"])) < 1e-5


@pytest.mark.parametrize("kind", ["dense", "banded", "sparse", "large"])
def test_the_units_of_rows_and_unknowns_change_nothing(kind):
    n = 300 if kind in ("sparse", "large") else 20
    L = {
        "banded": D(2),
        "sparse": linear.Incidence(torch.randint(n, (900, 2)), n),
    }.get(kind) or linear.Matrix(randn(n, n) / n**0.5)
    b = randn(2, n)

    def solved(rows, columns, iterations):
        scaled = linear.Diagonal(rows) @ L @ linear.Diagonal(columns)
        data = fields.LeastSquares(b / columns, weight=columns.square())
        problem = pds.Problem([], [(prox.L1(0.2 / rows), scaled)], [data])
        return run(problem, b / columns, iterations) * columns

    plain, wild = ([10 ** (k * randn(m)) for m in (L(b).shape[1], n)] for k in (0, 1.5))
    close(solved(*wild, 12), solved(*plain, 12), 1e-8)
    assert error(solved(*wild, 80), solved(*plain, 500)) < 1e-3


def test_the_entries_of_a_large_matrix_may_have_any_units():
    A, y, rows = randn(200, 400), randn(2, 400), 10 ** (2 * randn(200))
    limits = rand(200)

    def problem(scale):
        polyhedron = prox.Box(upper=scale * limits), linear.Matrix(scale[:, None] * A)
        return pds.Problem([], [polyhedron], [fields.LeastSquares(y)])

    exact = run(problem(torch.ones(200)), y, 1000, precondition=False)
    assert error(run(problem(rows), y, 60), exact) < 1e-3


def test_a_large_shared_matrix_is_not_factorised_for_each_sample(monkeypatch):
    for name in ("cholesky_ex", "inv_ex"):
        monkeypatch.delattr(torch.linalg, name)
    for A in (randn(50, 300), randn(5000, 60)):
        y = randn(4, A.shape[1])
        problem = pds.Problem([], [(prox.L1(0.01), linear.Matrix(A))], [fields.LeastSquares(y)])
        assert run(problem, y, 4).isfinite().all()


def test_each_sample_has_its_own_matrix_and_ignores_the_others():
    A, y = randn(3, 8, 5) * 10 ** (2 * randn(3, 8, 1)), randn(3, 5)

    def solved(rows, iterations):
        limits = prox.Box(upper=0.1), linear.Matrix(A[rows])
        return run(pds.Problem([], [limits], [fields.LeastSquares(y[rows])]), y[rows], iterations)

    close(solved(slice(None), 7)[1:2], solved(slice(1, 2), 7), 1e-9)
    for x, matrix, target in zip(solved(slice(None), 80), A.numpy(), y.numpy()):
        u, unit = cp.Variable(5), np.linalg.norm(matrix, axis=1)
        limits = [matrix / unit[:, None] @ u <= 0.1 / unit]
        cp.Problem(cp.Minimize(cp.sum_squares(u - target)), limits).solve("CLARABEL")
        close(x, torch.tensor(u.value), 1e-5)


def test_channels_along_another_axis_share_a_step_in_their_group():
    b, gaps = randn(1, 40, 3).cumsum(1), 10 ** randn(39, 1)
    slopes = linear.Diagonal(1 / gaps) @ D(dim=1)
    problem = pds.Problem([], [(prox.L21(3.0, dim=2), slopes)], [fields.LeastSquares(b)])

    def objective(x):
        lengths = cp.norm(cp.multiply(1 / gaps.numpy(), cp.diff(x, axis=0)), axis=1)
        return cp.sum_squares(x - b[0].numpy()) / 2 + 3 * cp.sum(lengths)

    assert error(run(problem, b, 100), minimiser((40, 3), objective)) < 1e-4


def test_logistic_regression_takes_features_in_any_units():
    A, labels = randn(60, 6) * 10 ** randn(6), (randn(1, 60) > 0).double()
    problem = pds.Problem([prox.L1(0.5)], [], [fields.Logistic(labels, A)])

    def objective(x):
        scores = A.numpy() @ x
        return cp.sum(cp.logistic(scores)) - labels[0].numpy() @ scores + 0.5 * cp.norm1(x)

    assert error(run(problem, 0 * A[:1], 40), minimiser(6, objective)) < 1e-4


def test_a_graph_with_hubs_and_elastic_gnns_operator():
    hubs = torch.multinomial(torch.arange(1, 301.0) ** -0.7, 1500, True)
    edges, b = torch.stack([hubs, torch.randint(300, (1500,))], 1), randn(1, 300)
    scales = (edges.flatten().bincount(minlength=300).double() + 1).rsqrt()
    L = linear.Incidence(edges, 300) @ linear.Diagonal(scales)
    matrix = L(torch.eye(300).double()).T
    assert torch.linalg.matrix_norm(matrix, 2) <= L.norm(b) <= 1.42
    exact = minimiser(
        300, lambda x: cp.sum_squares(x - b[0].numpy()) / 2 + 0.3 * cp.norm1(matrix.numpy() @ x)
    )
    problem = pds.Problem([], [(prox.L1(0.3), L)], [fields.LeastSquares(b)])
    assert error(run(problem, b, 100), exact) < 1e-3


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.slow
def test_any_learned_steps_converge_when_they_run_on(name):
    model = Program(name, 6, per_iteration=True)
    with torch.no_grad():
        model.layer.raw.normal_()
        problem = model.problem(b := model.input(2))
        steps = model.layer.steps(problem, b)
        exact = pds.solve(problem, b, tol=1e-8).x
        short, long = (error(model.layer(problem, b, count), exact) for count in (6, 1500))
    assert long < max(short / 5, 1e-6) and len(steps) == 6
    assert all(eta.numel() == 2 for eta in steps[-1].eta)


@pytest.mark.parametrize("iterations", [1, 3, 10])
def test_the_output_satisfies_the_last_resolvent(iterations):
    A, b = randn(3, 9), 3 * randn(4, 9)

    def output(last):
        terms = [(prox.L1(0.3), D())], [fields.LeastSquares(b)]
        return run(pds.Problem([prox.L2Ball(5.0), last], *terms), b, iterations)

    assert output(prox.Box(-0.3, 0.1)).sub(-0.1).abs().max() <= 0.2 + 1e-16
    close(output(prox.Simplex()).sum(1), torch.ones(4).double(), 1e-12)
    close(output(prox.Affine(A, 1.0)) @ A.T, torch.ones(4, 3).double(), 1e-12)
    assert (output(prox.HalfSpace(A[0], -1.0)) @ A[0] <= -1 + 1e-12).all()


def test_images_and_undeclared_operators_keep_the_balanced_rule():
    image, signal = randn(2, 6, 7), randn(2, 7)
    for b, operators in [
        (image, [linear.Gradient()]),
        (image, [D(dim=1), D(dim=2)]),
        (image[:, None], [D()]),
        (signal, [linear.Function(torch.diff, 7, 2.0)]),
        (signal.cdouble(), [D()]),
    ]:
        problem = pds.Problem([], [(prox.L1(0.3), L) for L in operators], [fields.LeastSquares(b)])
        assert torch.equal(run(problem, b, 9), run(problem, b, 9, precondition=False))


class Slopes(linear.Linear):
    """A user's operator."""

    def __init__(self, gaps):
        super().__init__()
        self.gaps = gaps

    def multiply(self, x):
        return x.diff() / self.gaps

    def transpose(self, y):
        return D().adjoint(y / self.gaps)

    def bound(self, x):
        return 2 / self.gaps.min()

    def band(self, x):
        return linear.Band(-1, 0, 1)


def test_a_users_operator_declares_its_band():
    b, gaps = randn(2, 50), 10 ** randn(49)
    own, built = (
        run(pds.Problem([], [(prox.L1(0.5), L)], [fields.LeastSquares(b)]), b, 30)
        for L in (Slopes(gaps), linear.Diagonal(1 / gaps) @ D())
    )
    close(own, built, 1e-9)
    assert error(own, prox.TotalVariation(0.5 / gaps)(b)) < 1e-3


def test_verify_finds_a_wrong_declaration(monkeypatch):
    problem = pds.Problem([], [(prox.L1(), Slopes(0.1 + rand(8)))])
    pds.verify(problem, x := randn(2, 9))
    monkeypatch.setattr(Slopes, "magnitudes", lambda self, x: D().magnitudes(x) / 2)
    with pytest.raises(ValueError, match="beyond its magnitudes"):
        pds.verify(problem, x)
    monkeypatch.undo()
    monkeypatch.setattr(Slopes, "band", lambda self, x: linear.Band(-1, -1, 0))
    with pytest.raises(ValueError, match="outside its band"):
        pds.verify(problem, x)
