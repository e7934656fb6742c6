"""Schemes, the admissible range, and relocation."""

import numpy as np
import pytest
import torch
from problems import SCHEMES, WEIGHTS, close, full_problem, lasso_problem, randn, scrambled

import torchpds as pds
from torchpds import fields, linear, prox, schemes

PATH = {"M": [[1], [-1]], "N": [[0, 0], [1, 0]], "D": [0.5, 0.5]}
ENTER, LEAVE = [[0], [1]], [[1, 0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"M": [[1], [1]]}, "kernel of Mᵀ"),
        ({"D": [1, 1]}, "trace of D"),
        ({"D": [0.1, 0.9]}, "Ω𝟙 = 0"),
        ({"D": [-1, 2]}, "diagonal and positive"),
        ({"N": [[0, 1], [0, 0]]}, "explicit: N"),
        ({"P": [[1], [0]], "R": LEAVE}, r"explicit: \(P − Q\)R"),
        ({"H": ENTER, "K": [[0, 1]]}, "explicit: HK"),
        ({"H": ENTER, "K": [[2, 0]]}, "K𝟙 = 𝟙"),
        ({"P": [[0], [2]], "R": LEAVE}, "Pᵀ𝟙 = 𝟙"),
        ({"P": ENTER, "Q": [[0], [2]], "R": LEAVE}, "Qᵀ𝟙 = 𝟙"),
        ({"H": ENTER}, "K has shape"),
    ],
)
def test_a_scheme_names_the_check_that_it_fails(change, message):
    with pytest.raises(ValueError, match=message):
        pds.Scheme(**PATH | change)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pds.Scheme(PATH["M"], [[0, 0], [1, 0]], [0.5, np.nan]), "finite"),
        (
            lambda: pds.Scheme(
                schemes.star(3).M, [[0, 0, 0], [1, 0, 0], [0, -0.4, 0]], [0.5, 0.3, 0.2]
            ),
            "trace",
        ),
        (
            lambda: pds.Scheme(
                schemes.star(3).M, [[0, 0, 0], [1, 0, 0], [1, -0.6, 0]], [1, 0.2, 0.2]
            ),
            "admits no step",
        ),
        (lambda: schemes.ring(2, 1, 1), "at least 3"),
        (lambda: schemes.complete(3, kappa=-1), "kappa"),
        (lambda: schemes.tree([(0, 1), (2, 3)]), "tree"),
        (lambda: schemes.graph(WEIGHTS, WEIGHTS * (WEIGHTS > 1)), "not connected"),
    ],
)
def test_bad_graphs_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def least_eigenvalue(s, problem, steps):
    """Of the paper's semidefinite condition, on the full operator matrix, relative to Ω + αMMᵀ."""
    γ, η, α = steps.gamma.item(), [eta.item() for eta in steps.eta], steps.alpha.item()
    room = np.kron(2 * s.D - s.N - s.N.T - (1 - α) * s.M @ s.M.T, np.eye(5))
    total = room.copy()
    for k, (_, L) in enumerate(problem.composites):
        u, L = s.H[:, k] - s.K[k], L.matrix.numpy()
        total -= γ / (1 + α) * η[k] * np.kron(np.outer(u, u), L.T @ L)
    for j, C in enumerate(problem.fields):
        ell = np.linalg.norm(C.operator.matrix.numpy(), 2) ** 2
        u, v = s.P[:, j] - s.R[j], s.P[:, j] - s.Q[:, j]
        upsilon = np.outer(u, u) + np.outer(v, v) if s.Q.any() else np.outer(u, u) / 2
        total -= γ * ell * np.kron(upsilon, np.eye(5))
    return np.linalg.eigvalsh(total)[0] / np.linalg.norm(room, 2)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_parameters_give_admissible_steps(name, dtype):
    scheme = SCHEMES[name]
    problem, layer = full_problem(scheme), pds.UnrolledPDS(scheme, 40, per_iteration=True).to(dtype)
    layer.raw.data = (2 * torch.rand_like(layer.raw) - 1) * torch.logspace(0, 4, 40)[:, None]
    for steps in layer.steps(problem, torch.zeros(2, 5, dtype=dtype)):
        assert 0 <= steps.alpha < 1 and 0 < steps.relaxation < 1 - steps.alpha
        assert all(0 < value < np.inf for value in (steps.gamma, *steps.eta))
        assert least_eigenvalue(scheme, problem, steps) > -1e-11


@pytest.mark.parametrize("name", ["complete", "ring"])
def test_a_scheme_whose_omega_is_indefinite_keeps_alpha_high_enough(name):
    usual = schemes.complete(3) if name == "complete" else schemes.ring(3, 1, 1)
    scheme = pds.Scheme(1.5 * usual.M, *(getattr(usual, letter) for letter in "NDHKPQR"))
    problem, layer = full_problem(scheme), pds.UnrolledPDS(scheme, 20, per_iteration=True).double()
    layer.raw.data = 5 * torch.randn_like(layer.raw)
    for steps in layer.steps(problem, randn(2, 5)):
        assert steps.gamma > 1e-9 and least_eigenvalue(scheme, problem, steps) > -1e-11


@pytest.mark.parametrize("name", SCHEMES)
def test_a_solution_stays_a_solution_under_random_steps(name):
    scheme, x0 = SCHEMES[name], randn(2, 5)
    problem = full_problem(scheme)
    solution = pds.solve(problem, x0, scheme, tol=1e-12)
    layer = scrambled(pds.UnrolledPDS(scheme, 6, per_iteration=True).double())
    close(layer.run(problem, x0, solution.state).x, solution.x, 1e-9)


@pytest.mark.parametrize(
    ("n", "alpha", "limit"), [(3, 0.1, 0.1), (4, 0.5, 0.3672), (6, 0.9, 0.5071)]
)
def test_the_ring_has_its_true_step_bound(n, alpha, limit):
    problem, x0 = pds.Problem(fields=[fields.Bilinear(torch.ones(1, 1))]), randn(1, 2)

    def run(gamma):
        steps = pds.Steps(gamma, (), 0.9 * (1 - alpha), alpha)
        return pds.UnrolledPDS(schemes.ring(n, 0, 1, False), 300, steps=steps)(problem, x0)

    assert run(0.999 * limit).norm() < x0.norm()
    with pytest.raises(ValueError, match="limit is") as error:
        run(1.001 * limit)
    assert float(str(error.value).split()[-1].rstrip(".")) == pytest.approx(limit, abs=1e-4)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (pds.Steps(1.5, 0.1, 0.4, 0.5), "gamma = 1.5, and the limit is 1"),
        (pds.Steps(0.5, 2.0, 0.4, 0.5), r"eta\[0\] = 2, and the limit is 0.375"),
        (pds.Steps(0.5, 0.1, 0.5, 0.5), "relaxation = 0.5, and the limit is 0.5"),
        (pds.Steps(0.1, 0.1, 0.5, 0.0), "limit is 0"),
        (pds.Steps(0.1, 0.1, 0.5, 1.0), "alpha must be"),
        (pds.Steps(float("nan"), 0.1, 0.5, 0.1), "gamma must be positive"),
    ],
)
def test_fixed_steps_outside_the_range_are_refused_with_the_limit(steps, message):
    b = randn(1, 2)
    with pytest.raises(ValueError, match=message):
        pds.UnrolledPDS(schemes.complete(2), steps=steps)(lasso_problem(b), b)


@pytest.mark.parametrize("name", ["complete", "ring"])
@pytest.mark.parametrize("points", [1, 4])
def test_constants_that_set_no_bound_give_finite_results(name, points):
    b, layer = randn(2, points), pds.UnrolledPDS(SCHEMES[name])
    composites = [(prox.L1(), linear.Difference())]
    for data in ([], [fields.LeastSquares(b, weight=0.0)], [fields.LeastSquares(b)]):
        x = layer(pds.Problem([prox.SquaredL2()], composites, data), b)
        assert x.isfinite().all() and torch.autograd.grad(x.sum(), layer.raw)[0].isfinite().all()


def test_a_scheme_refuses_what_it_cannot_hold():
    layer, x0 = pds.UnrolledPDS(schemes.complete(2)), randn(1, 2)
    with pytest.raises(ValueError, match="cocoercive=False"):
        layer(pds.Problem(fields=[fields.Bilinear(torch.ones(1, 1))]), x0)
    with pytest.raises(ValueError, match="schemes.complete\\(3"):
        layer(pds.Problem([prox.L1()] * 3), x0)


def test_a_sample_does_not_depend_on_its_batch_mates():
    A, b = randn(3, 4, 5) * torch.tensor([1, 10, 100])[:, None, None], randn(3, 4)
    layer = scrambled(pds.UnrolledPDS(SCHEMES["ring"], 5, per_iteration=True))

    def run(rows):
        data = [fields.LeastSquares(b[rows], A[rows])]
        problem = pds.Problem([], [(prox.L1(), linear.Matrix(A[rows]))], data)
        return layer(problem, torch.ones(3, 5, dtype=torch.float64)[rows])

    close(run(slice(3))[:1], run(slice(1)))


def test_a_warm_start_continues_the_iteration():
    b = randn(2, 9)
    problem, (half, whole) = (
        lasso_problem(b),
        (pds.UnrolledPDS(schemes.star(3), k) for k in (5, 10)),
    )
    close(half.run(problem, b, half.run(problem, b).state).x, whole(problem, b))


@pytest.mark.parametrize("name", [name for name in SCHEMES if SCHEMES[name].composites])
def test_fixed_steps_are_refused_once_eta_leaves_the_range(name):
    scheme, x0 = SCHEMES[name], randn(2, 5)
    problem, layer = full_problem(scheme), pds.UnrolledPDS(scheme, 1).double()
    layer.reset_parameters(eta=0.995)
    (steps,) = layer.steps(problem, x0)
    assert pds.UnrolledPDS(scheme, 1, steps=steps)(problem, x0).isfinite().all()
    with pytest.raises(ValueError, match="eta is outside"):
        beyond = steps._replace(eta=[1.01 * eta for eta in steps.eta])
        pds.UnrolledPDS(scheme, 1, steps=beyond)(problem, x0)


@pytest.mark.parametrize("seed", range(12))
def test_the_kernels_copy_of_the_range_gives_the_layers_steps(seed):
    random = np.random.default_rng(seed)
    graph = (schemes.complete, schemes.sequential, schemes.star)[seed % 3]
    agents, kappa, norm = (
        int(random.integers(1, 7)),
        seed % 2 * random.random(),
        3 * random.random(),
    )
    layer = scrambled(pds.UnrolledPDS(graph(agents + 1, kappa), 4, seed < 8), 3).double()
    b, term = randn(1, 5), (prox.L1(), linear.Diagonal(norm))
    problem = pds.Problem([], [term] * agents, [fields.LeastSquares(b)] * agents)
    rows = [torch.stack([s.gamma, s.relaxation, *s.eta]) for s in layer.steps(problem, b)]
    results, probe = [], randn(4, 2 + agents)
    for table in (layer.unit_kernel_steps(b, 4, norm, "numba")[0], torch.stack(rows)):
        results.append((table, *torch.autograd.grad(table, layer.raw, probe)))
    close(*results)
