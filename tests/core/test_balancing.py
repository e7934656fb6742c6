"""The layer with no scheme, and `balance=True`."""

import cvxpy as cp
import imaging_suite
import numpy as np
import pytest
import torch
from catalogue import FIELDS, RESOLVENTS, SHAPE
from problems import SCHEMES, close, full_problem, lasso_problem, minimise, rand, randn, scrambled
from torch.autograd import gradcheck
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.tensorboard import SummaryWriter

import torchpds as pds
from torchpds import fields, linear, prox, schemes
from torchpds.core import balancing
from torchpds.training import log_steps


def layer_of(iterations=12, scheme=None, scale=0.3, **options):
    layer = pds.UnrolledPDS(scheme, iterations, per_iteration=True, balance=True, **options)
    return scrambled(layer, scale).double()


def kinds(y, A, x=1.0, f=1.0, L=1.0):
    """Problems whose minimiser is x times larger, with objective f and operators L times larger."""
    tv = prox.L21(0.05 * f / (x * L), -3), L * linear.Gradient()
    blur, target = L * linear.Blur(A[:3, :3], "reflect"), L * x * y
    weight = f / (x * L) ** 2
    return {
        "composite": pds.Problem([], [tv], [fields.LeastSquares(target, blur, weight)]),
        "closed form": pds.Problem([prox.LeastSquares(target, L * linear.Blur(A), weight)], [tv]),
        "poisson": pds.Problem(
            [prox.Nonnegative()], [tv, (prox.Poisson(target, weight=f / (x * L)), blur)]
        ),
        "robust": pds.Problem([prox.Shift(prox.L1(0.03 * f / x), x * y)], [tv]),
        "huber": pds.Problem([], [tv], [fields.Huber(target, blur, weight, 0.1 * x * L)]),
        "own field": pds.Problem(
            [], [tv], [fields.Field(lambda v: f / x**2 * (v - x * y), f / x**2, True)]
        ),
        "program": pds.Problem(
            [prox.Linear(-f / x * y), prox.Nonnegative()], [(prox.Box(upper=target), blur)]
        ),
        "three": pds.Problem(
            [prox.Shift(prox.L1(0.1 * f / x), x * y), prox.L2Ball(x), prox.Box(x / 9, x)], [tv]
        ),
    }


KINDS = list(kinds(rand(1, 1, 5, 5), rand(4, 4)))


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_the_units_do_not_matter(kind, start):
    y, A, layer = rand(2, 1, 5, 6), rand(4, 4), layer_of()
    usual = layer.iterates(kinds(y, A)[kind], start * y)
    for x, f, L in [(1e4, 1, 1), (1, 1e-7, 1), (1, 1, 300), (1e-9, 1e11, 1e-5)]:
        close(layer.iterates(kinds(y, A, x, f, L)[kind], start * x * y) / x, usual, 1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_does_not_depend_on_its_batch(kind):
    y, A, layer = rand(3, 1, 5, 6) * 100 ** randn(3, 1, 1, 1), rand(4, 4), layer_of()
    close(layer(kinds(y, A)[kind], y)[1:2], layer(kinds(y[1:2], A)[kind], y[1:2]))


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_those_of_what_was_computed(kind):
    layer = layer_of(7)

    def run(y, A, x0, raw):
        return torch.func.functional_call(layer, {"raw": raw}, (kinds(y, A)[kind], x0))

    inputs = [v.requires_grad_() for v in (rand(2, 1, 4, 4), rand(4, 4), rand(2, 1, 4, 4))]
    assert gradcheck(run, (*inputs, layer.raw), fast_mode=True)
    assert torch.autograd.grad(run(*inputs, layer.raw).sum(), layer.raw)[0][:4, :3].all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("way", ["unrolled", "checkpoint", "implicit"])
def test_a_converged_layer_has_the_minimisers_gradient(way, dtype):
    b, nu = randn(2, 9).to(dtype).requires_grad_(), torch.tensor(0.4, requires_grad=True)
    x = pds.UnrolledPDS(iterations=250, gradient=way)(lasso_problem(b, 0.1, nu), 0 * b)
    results = [
        (v, *torch.autograd.grad(v.sin().sum(), (b, nu))) for v in (x, prox.FusedLasso(0.1, nu)(b))
    ]
    close(*results, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RESOLVENTS if RESOLVENTS[name][1]])
def test_it_reaches_the_minimiser_with_any_resolvent(name):
    (build, formula), b, x = RESOLVENTS[name], randn(1, *SHAPE), cp.Variable(SHAPE)
    smooth, loss = FIELDS["Logistic"]
    problem = pds.Problem([build(0.7)], [], [fields.LeastSquares(b), smooth(0.5)])
    f = formula(x, 0.7)
    f, constraints = (0, f) if isinstance(f, list) else (f, [])
    expected = minimise(f + cp.sum_squares(x - b[0].numpy()) / 2 + loss(x, 0.5), x, constraints)
    with torch.no_grad():
        close(pds.UnrolledPDS(iterations=30)(problem, 0 * b, 150)[0], expected, 2e-3)


@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.slow
def test_every_step_is_admissible_and_past_k_they_freeze(name):
    scheme, x0 = SCHEMES[name], randn(2, 5)
    problem, layer = full_problem(scheme), layer_of(8, scheme, 4.0)
    layer.iterations = 11
    schedule = layer.steps(problem, x0)
    for steps in schedule:  # a layer refuses steps outside the range
        pds.UnrolledPDS(scheme, 1, steps=steps)(problem, x0)
    assert schedule[7] is schedule[10] and not torch.equal(schedule[6].gamma, schedule[7].gamma)
    with torch.no_grad():
        x = pds.UnrolledPDS(scheme, 60, balance=True)(problem, x0, 400)
        close(x, pds.solve(problem, x0).x, 5e-3)


def test_steps_with_no_scheme_meet_the_papers_condition():
    x0, full = randn(2, 5), full_problem(schemes.ring(3, 6, 0))
    problem = pds.Problem([], full.composites, [fields.Logistic(rand(2, 4), randn(4, 5))])
    lipschitz, norms = problem.constants(x0)
    for gamma, eta, relaxation, alpha in layer_of(9, None, 4.0, precondition=False).steps(
        problem, x0
    ):
        demand = gamma * (torch.cat(eta, 1) * norms**2).sum(1, keepdim=True) / (1 + alpha)
        assert (demand + gamma * lipschitz / 2 < 1 + alpha).all() and 0 < relaxation < 1 - alpha


@pytest.mark.slow
def test_it_takes_a_game():
    A = randn(3, 4)
    problem = pds.Problem([prox.Blocks([prox.Simplex()] * 2, [3, 4])], [], [fields.Bilinear(A)])
    x0 = rand(1, 7)
    close(pds.UnrolledPDS(iterations=50)(problem, x0, 1500), pds.solve(problem, x0).x, 1e-2)


def test_the_first_iteration_moves_and_the_output_meets_the_last_constraint():
    b, layer = randn(2, 9), pds.UnrolledPDS(iterations=1)
    denoising = pds.Problem([], [(prox.L1(0.5), linear.Difference())], [fields.LeastSquares(b)])
    exact = prox.TotalVariation(0.5)(b)
    assert (layer(denoising, b) - exact).norm() < 0.9 * (b - exact).norm()
    sets = [prox.L2Ball(), prox.Box(-1.0, 0.3), prox.Nonnegative()]
    assert (layer(pds.Problem(sets, denoising.composites, denoising.fields), b) >= 0).all()


def test_equal_problems_give_the_result_of_one_and_a_state_carries_on():
    b, layer = randn(2, 9), layer_of(scale=0.1)

    def problem(*_):
        data = fields.LeastSquares(b.cumsum(1), torch.ones(9, 9).tril())
        return pds.Problem([], [(prox.L1(0.5), linear.Difference())], [data])

    close(layer(problem, b), layer(problem(), b))
    solution = layer.run(problem(), b, iterations=1500)
    assert solution.converged.all() and len(solution.duals) == 1
    close(layer.run(problem(), 0 * b, solution.state).x, solution.x, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["deblurring", "mri", "poisson", "demosaicing"])
def test_it_needs_few_iterations(name):
    case = imaging_suite.SUITE[name](imaging_suite.picture("astronaut", 16), 1.0)
    with torch.no_grad():
        exact = pds.solve(*case, tol=1e-5).x
        assert imaging_suite.error(pds.UnrolledPDS(iterations=300)(*case), exact) < 1e-3


def test_a_heavy_weight_gains_from_balancing():
    image = imaging_suite.picture("astronaut", 32)
    with torch.no_grad():
        exact = pds.TotalVariationDenoiser(1.0, 20_000)(image)
        usual, balanced = (pds.TotalVariationDenoiser(1.0, 200, balance=b)(image) for b in (0, 1))
    assert (balanced - exact).norm() < (usual - exact).norm() / 4


def test_it_reads_no_value():
    b, names = randn(2, 1, 6, 6).requires_grad_(), set()
    problem = lasso_problem(b)

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), named=None):
            names.add(function.__name__)
            return function(*arguments, **named or {})

    layer = layer_of()
    with Recording():
        layer(problem, b).sum().backward()
    assert "exp.default" in names and not {"_local_scalar_dense.default", "nonzero.default"} & names


@pytest.mark.slow
def test_compiled_iterations_and_tensorboard(tmp_path):
    b, layer = randn(2, 9), layer_of(14)
    expected = layer(lasso_problem(b), b)
    close(layer.compile_iteration(backend="eager")(lasso_problem(b), b), expected)
    with SummaryWriter(tmp_path) as writer:
        log_steps(writer, layer, lasso_problem(b), b, 0)
    assert b"steps/eta_1_limit" in next(tmp_path.iterdir()).read_bytes()


def test_what_does_not_fit_is_refused():
    for options in ({"steps": pds.Steps(0.1, 0.1, 0.5, 0.1)}, {"balance": False}):
        with pytest.raises(ValueError, match="give a scheme"):
            pds.UnrolledPDS(**options)
    scheme = schemes.ring(3, 0, 0)
    with pytest.raises(RuntimeError, match="balance"):
        pds.UnrolledPDS(scheme, balance=True).load_state_dict(pds.UnrolledPDS(scheme).state_dict())
    assert np.allclose(pds.UnrolledPDS().fractions().detach()[0, [1, 4]], 0.5)


def test_equal_moves_lower_an_early_gamma_and_raise_a_late_one():
    ones, x0 = torch.ones(1, 1, dtype=torch.float64), randn(1, 6)
    scheme, rule = schemes.single(), balancing.RULE._replace(focus=0.0)
    corrections = balancing.Corrections(scheme, ones.expand(1, 5) / 2, ones[:, :0], ones, x0)
    start = balancing.Balance(ones, ones, ones, 0 * ones, (0 * x0,))
    moves = [x0, x0 * sum(c * c for c in scheme.rows.c) ** 0.5 / corrections.reach]
    early, usual, late = (
        float(balancing.reviewed(start, t, moves, corrections, rule).gamma)
        for t in (2, balancing.EARLY, 100)
    )
    assert early < 0.96 and usual == pytest.approx(1) and late > 1.06


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_inputs_gradient_does_not_depend_on_its_units(scale):
    image, probe = torch.rand(2, 1, 1, 8, 8)

    def gradient(scale):
        y, blur = (scale * image).requires_grad_(), linear.Blur(torch.ones(3, 3) / 9)
        edges = prox.L21(0.05 * scale, dim=2), linear.Gradient()
        x = pds.UnrolledPDS(iterations=10)(
            pds.Problem([], [edges], [fields.LeastSquares(y, blur)]), y
        )
        return torch.autograd.grad(x, y, probe)[0]

    close(gradient(scale), gradient(1.0), 2e-5)
