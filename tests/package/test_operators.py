"""One battery for every resolvent, linear operator and field."""

import catalogue
import cvxpy as cp
import numpy as np
import pytest
import torch
from catalogue import FIELDS, LINEAR, RESOLVENTS, SHAPE
from problems import close, minimise, randn
from scipy import ndimage
from torch.autograd import gradcheck

import torchpds as pds
from torchpds import fields, linear, prox

STEP, WEIGHT = 0.8, 0.7


def dot(a, b):
    return (a.conj() * b).real.flatten(1).sum(1)


def leaves(*values):
    return [torch.as_tensor(value, dtype=torch.float64).requires_grad_() for value in values]


def test_the_catalogue_is_whole():
    for_extenders = {"Prox", "Linear", "Monotone"}
    for_extenders |= {"Units", "Ball", "Band", "Filters", "Part", "Response"}
    for package, names in [(prox, RESOLVENTS), (linear, LINEAR), (fields, FIELDS)]:
        assert set(package.__all__) - set(names) <= for_extenders


@pytest.mark.parametrize("name", RESOLVENTS)
class TestResolvent:
    def test_is_optimal(self, name):
        (build, formula), v, x = RESOLVENTS[name], randn(3, *SHAPE), cp.Variable(SHAPE)
        result = build(WEIGHT)(v, STEP)
        if name == "Spline":  # whose penalty is its own, so autograd gives A
            penalty = build(WEIGHT).value(result.requires_grad_()).sum()
            return close(result + STEP * torch.autograd.grad(penalty, result)[0], v)
        if formula is None:
            return close(result + STEP * WEIGHT * result @ torch.tensor(catalogue.SKEW).T, v)
        f = formula(x, WEIGHT)
        f, constraints = (cp.Constant(0), f) if isinstance(f, list) else (f, [])
        close(
            result[1],
            minimise(STEP * f + cp.sum_squares(x - v[1].numpy()) / 2, x, constraints),
            1e-4,
        )
        x.value = result[1].numpy()
        if name not in ("Conjugate", "Resolvent"):
            assert build(WEIGHT).value(result)[1] == pytest.approx(float(f.value))

    def test_is_firmly_nonexpansive(self, name):
        resolvent, (u, v) = RESOLVENTS[name][0](WEIGHT), randn(2, 200, *SHAPE) * randn(200, 1, 1)
        move = resolvent(u, STEP) - resolvent(v, STEP)
        assert (dot(move, move) <= dot(move, u - v) + 1e-12).all()

    @pytest.mark.slow
    def test_passes_verify(self, name):
        problem = pds.Problem([RESOLVENTS[name][0](WEIGHT)])
        assert pds.verify(problem, torch.randn(2, *SHAPE)) is None

    def test_has_the_right_gradients(self, name):
        inputs = leaves(randn(2, *SHAPE), [[[STEP]], [[0.3]]], WEIGHT)
        assert gradcheck(lambda v, step, w: RESOLVENTS[name][0](w)(v, step), inputs)

    @pytest.mark.parametrize("level", [0.0, 1.0, STEP * WEIGHT])
    @pytest.mark.parametrize("weight", [0.0, WEIGHT])
    def test_has_finite_gradients_on_flat_input(self, name, level, weight):
        v, step, w = inputs = leaves(
            torch.full((2, *SHAPE), level, dtype=torch.float64), STEP, weight
        )
        x = RESOLVENTS[name][0](w)(v, step)
        gradients = torch.autograd.grad(x, inputs, randn(*x.shape), materialize_grads=True)
        assert all(value.isfinite().all() for value in (x, *gradients))


@pytest.mark.parametrize(
    "name", ["L1", "L2Norm", "L21", "Huber", "Hinge", "Nuclear", "TotalVariation"]
)
def test_a_weight_of_zero_is_the_identity_even_at_zero(name):
    (v,), direction = leaves(torch.zeros(2, *SHAPE)), randn(2, *SHAPE)
    close(torch.autograd.grad(RESOLVENTS[name][0](0.0)(v, STEP), v, direction)[0], direction)


def test_nuclear_gradients_are_right_at_repeated_singular_values():
    assert gradcheck(lambda v, w: prox.Nuclear(w)(v, STEP), leaves(2 * torch.eye(3, 4)[None], 0.5))


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_a_learned_weight_stays_nonnegative_and_can_grow(start):
    resolvent, v = prox.L1(start, learn=True), 5 + torch.rand(1, 4)
    assert resolvent.weight.item() == pytest.approx(start)
    resolvent(v).sum().backward()
    (raw,) = resolvent.parameters()
    assert raw.grad != 0
    for value in (-1e4, -1.0, 1e4):
        raw.data.fill_(value)
        assert 0 <= resolvent.weight < np.inf
        assert torch.autograd.grad(resolvent.weight, raw)[0].isfinite()


@pytest.mark.parametrize("name", LINEAR)
class TestLinear:
    def test_has_the_right_adjoint(self, name):
        operator, x = LINEAR[name](WEIGHT), randn(3, *SHAPE)
        y = torch.randn_like(operator(x))
        close(dot(operator(x), y), dot(x, operator.adjoint(y)))
        x, y = x + 1j * randn(*x.shape), y + 1j * randn(*y.shape)
        close(dot(operator(x), y), dot(x, operator.adjoint(y)))

    @pytest.mark.slow
    def test_passes_verify(self, name):
        problem = pds.Problem([], [(prox.L1(), LINEAR[name](WEIGHT))])
        assert pds.verify(problem, torch.randn(2, *SHAPE)) is None

    def test_bounds_its_norm_closely(self, name):
        operator, basis = LINEAR[name](WEIGHT), torch.eye(12, dtype=torch.float64)
        true = np.linalg.norm(operator(basis.reshape(12, *SHAPE)).flatten(1).numpy(), 2)
        bound = operator.norm(randn(3, *SHAPE))
        assert (true <= bound).all() and (bound <= 1.7 * true).all()

    def test_has_the_right_gradients(self, name):
        def both(x, w):
            operator = LINEAR[name](w)
            return operator.adjoint(operator(x)) * operator.norm(x).max()

        assert gradcheck(both, leaves(randn(1, *SHAPE), WEIGHT), fast_mode=True)


def test_a_norm_follows_a_learned_kernel():
    operator, x = linear.Convolution(randn(2, 1, 3, 3), learn=True), randn(1, 1, 5, 5)
    before = operator.norm(x)
    operator.kernel.data *= 3
    close(operator.norm(x), 3 * before)


@pytest.mark.parametrize("name", FIELDS)
class TestField:
    def test_is_monotone_and_as_smooth_as_it_says(self, name):
        field, (u, v) = FIELDS[name][0](WEIGHT), randn(2, 200, *SHAPE) * randn(200, 1, 1)
        move, ell = field(u) - field(v), field.lipschitz(u)
        assert (dot(move, move) <= ell**2 * dot(u - v, u - v) + 1e-12).all()
        assert (dot(move, u - v) >= field.cocoercive * dot(move, move) / ell - 1e-12).all()

    @pytest.mark.slow
    def test_passes_verify(self, name):
        problem = pds.Problem(fields=[FIELDS[name][0](WEIGHT)])
        assert pds.verify(problem, torch.randn(2, *SHAPE)) is None

    def test_has_the_right_gradients(self, name):
        for x in (randn(2, *SHAPE), torch.zeros(2, *SHAPE)):
            assert gradcheck(lambda x, w: FIELDS[name][0](w)(x), leaves(x, WEIGHT))


@pytest.mark.parametrize("name", [name for name in FIELDS if FIELDS[name][1]])
def test_a_field_is_the_gradient_of_its_formula(name):
    (build, formula), x = FIELDS[name], cp.Variable(SHAPE)
    x.value = randn(*SHAPE).numpy()
    expected = formula(x, WEIGHT).grad[x].toarray().reshape(SHAPE, order="F")
    close(build(WEIGHT)(torch.tensor(x.value)[None])[0], torch.tensor(expected))


@pytest.mark.parametrize("points", range(1, 9))
@pytest.mark.parametrize("kernel", [[1, 0, -1], [1, -1], [1, 0, 0, -1], [2, -1, 0, 1, -2]], ids=str)
@pytest.mark.parametrize("mode", ["zeros", "circular", "reflect"])
def test_a_convolutions_bound_holds_on_short_signals(kernel, points, mode):
    operator = linear.Convolution(torch.tensor([[kernel]]).double(), padding_mode=mode)
    basis = torch.eye(points, dtype=torch.float64)[:, None]
    assert np.linalg.norm(operator(basis)[:, 0].numpy(), 2) <= operator.norm(basis)


@pytest.mark.parametrize("name", [n for n in RESOLVENTS if RESOLVENTS[n][0](1.0).separable])
def test_a_separable_resolvent_takes_a_step_for_each_entry(name):
    resolvent, v, chosen = RESOLVENTS[name][0](WEIGHT), randn(3, *SHAPE), randn(*SHAPE) > 0
    expected = torch.where(chosen, resolvent(v, 0.25), resolvent(v, 2.0))
    close(resolvent(v, torch.where(chosen, 0.25, 2.0)), expected)


@pytest.mark.parametrize(
    "mode, beyond", [("zeros", "constant"), ("circular", "wrap"), ("reflect", "mirror")]
)
@pytest.mark.parametrize("shape", [(1, 1, 3, 3), (12, 1, 4, 5), (1, 12, 3, 4)], ids=str)
def test_a_convolution_is_scipys(mode, beyond, shape):
    kernel, x = randn(*shape), randn(1, shape[1], 7, 6)
    operator, origin = linear.Convolution(kernel, padding_mode=mode), [n % 2 - 1 for n in shape[2:]]
    expected = [
        sum(
            ndimage.correlate(*pair, mode=beyond, origin=origin)
            for pair in zip(x[0].numpy(), bank.numpy())
        )
        for bank in kernel
    ]
    close(operator(x)[0], torch.tensor(np.array(expected)))
    y = randn(1, shape[0], 7, 6)
    close(dot(operator(x), y), dot(x, operator.adjoint(y)))
    basis = torch.eye(x.numel(), dtype=x.dtype).reshape(-1, *x.shape[1:])
    assert np.linalg.norm(operator(basis).flatten(1).numpy(), 2) <= operator.norm(x)


@pytest.mark.parametrize("scale", [1e-20, 1e-10, 1e10, 1e20])
def test_an_estimated_norm_is_a_bound_at_any_scale(scale):
    assert scale <= linear.Function(lambda x: scale * x, (5,)).norm(torch.ones(1, 5)) <= 1.2 * scale


def test_an_estimated_norm_allows_for_a_slow_power_iteration():
    gains = torch.linspace(0, 1, 5000, dtype=torch.float64)
    assert linear.Function(lambda x: gains * x, (5000,)).norm(gains[None]) >= 1


@pytest.mark.parametrize("extent", [(20, 19), (6, 5)])
def test_a_large_kernels_bound_is_exact_with_circular_borders(extent):
    operator = linear.Convolution(randn(2, 1, 17, 17), padding_mode="circular")
    basis = torch.eye(extent[0] * extent[1], dtype=torch.float64).reshape(-1, 1, *extent)
    true = np.linalg.norm(operator(basis).flatten(1).numpy(), 2)
    assert operator.norm(basis).item() == pytest.approx(true)


@pytest.mark.parametrize("kind", [fields.LeastSquares, prox.LeastSquares])
def test_a_nan_target_is_missing_only_under_a_weight_of_zero(kind):
    term = kind(torch.full((2,), torch.nan), weight=torch.tensor([0.0, 1.0]))
    assert term(torch.ones(1, 2)).isnan().tolist() == [[False, True]]


def test_logistic_labels_of_minus_one_count_as_zero():
    x, signed, binary = randn(3, 2), *(fields.Logistic(torch.tensor([v, 1.0])) for v in (-1, 0))
    close([signed(x), signed.value(x)], [binary(x), binary.value(x)])
