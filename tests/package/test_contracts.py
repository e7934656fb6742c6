"""Users' terms get what the built-in ones get, and every weight behaves alike."""

import copy
import pickle

import pytest
import torch
from catalogue import SHAPE
from problems import close, randn
from torch.utils._pytree import tree_map_only

import torchpds as pds
from torchpds import fields, linear, prox, schemes
from torchpds._support.terms import keeps_precision

# name: (the module, for a value of the weight; the weight's attribute)
WEIGHTS = {
    **{
        f"{name}.{attribute}": (
            lambda w, name=name, attribute=attribute, **more: getattr(prox, name)(
                **{attribute: w}, **more
            ),
            attribute,
        )
        for attribute, names in {
            "weight": "L1 SquaredL2 Huber Hinge L2Norm L21 Nuclear Pinball TotalVariation",
            "radius": "L1Ball L2Ball LinfBall Simplex",
            "l1": "ElasticNet",
            "l2": "ElasticNet",
            "delta": "Huber",
            "mu": "FusedLasso",
            "nu": "FusedLasso",
        }.items()
        for name in names.split()
    },
    "Scale": (lambda w, **more: prox.Scale(prox.L1(), w, **more), "weight"),
    "Poisson": (lambda w, **more: prox.Poisson(1.0, weight=w, **more), "weight"),
    "prox.LeastSquares": (lambda w: prox.LeastSquares(1.0, weight=w), "weight"),
    "fields.LeastSquares": (lambda w: fields.LeastSquares(1.0, weight=w), "weight"),
    "fields.Huber": (lambda w: fields.Huber(1.0, delta=w), "delta"),
    "signals": (lambda w: pds.FusedLassoDenoiser(nu=w), "nu"),
    "images": (lambda w: pds.TotalVariationDenoiser(w), "weight"),
}
NEW = {
    "number": lambda: 0.25,
    "tensor": lambda: torch.tensor(0.25),
    "parameter": lambda: torch.nn.Parameter(torch.tensor(0.25)),
}


@pytest.mark.parametrize("new", NEW)
@pytest.mark.parametrize("name", WEIGHTS)
def test_a_weight_reads_as_its_value_and_takes_a_new_one(name, new):
    (build, attribute), b = WEIGHTS[name], torch.randn(2, 1, *SHAPE)
    modules = [build(2.0), build(torch.tensor(2.0))]
    if "fields" not in name and "LeastSquares" not in name and name not in ("signals", "images"):
        modules.append(build(2.0, learn=True))
    for module in modules:
        assert torch.as_tensor(getattr(module, attribute)).item() == 2
        before = module(b)
        setattr(module, attribute, NEW[new]())
        assert torch.as_tensor(getattr(module, attribute)).item() == 0.25
        close(module(b), build(0.25)(b), 1e-6)
        assert not torch.allclose(module(b), before)
        with pytest.raises(ValueError, match="nonnegative"):
            setattr(module, attribute, -1.0)


@pytest.mark.parametrize("kind", [fields.LeastSquares, fields.Huber, prox.LeastSquares])
def test_an_unweighted_data_term_takes_a_weight(kind):
    b, term = randn(2, 5), kind(1.0)
    term.weight = 3.0
    close(term(b), kind(1.0, weight=3.0)(b))


def test_a_child_that_holds_a_weight_takes_a_number():
    field = fields.Field(torch.tanh, 1.0)
    field.bound = 3.0
    assert field.lipschitz(torch.ones(1, 2)) == 3


def test_a_bound_held_as_a_tensor_takes_a_number():
    box = prox.Box(torch.zeros(3), 1.0)
    box.lower = 0.5
    assert box(torch.zeros(1, 3)).tolist() == [[0.5] * 3]


@pytest.mark.filterwarnings("ignore::torchpds.ConvergenceWarning")
def test_a_solution_keeps_its_status_when_copied():
    boxes = pds.Problem([prox.Box(0.0, 1.0), prox.Box(torch.tensor([[2.0], [0.5]]), 3.0)])
    solution = pds.solve(boxes, randn(2, 3))
    for twin in (
        solution._replace(x=solution.x.float(), iterations=0),
        copy.deepcopy(solution),
        pickle.loads(pickle.dumps(solution._replace())),
        tree_map_only(torch.Tensor, torch.clone, solution),
    ):
        assert isinstance(twin, pds.Solution) and twin.status == ("infeasible", "converged")


class Doubling(linear.Linear):
    def multiply(self, x):
        return 2 * x

    transpose = multiply

    def bound(self, x):
        return 2.0


def test_a_users_closed_form_is_used():
    class Solved(Doubling):
        def least_squares(self, v, target, weight, step):
            return (v + 2 * step * weight * target) / (1 + 4 * step * weight)

    class Entrywise(Doubling):
        entrywise = True

    v, b = randn(3, 1, 4), randn(1, 4)
    expected = prox.LeastSquares(b, Doubling(), 0.3)(v[:, 0], 0.7)
    for operator in (Solved(), Entrywise()):  # vmap refuses conjugate gradients
        term = prox.LeastSquares(b, operator, 0.3)
        close(torch.vmap(term, (0, None))(v, 0.7)[:, 0], expected)


@pytest.mark.parametrize("parent", [linear.Identity, linear.Fourier, linear.Matrix])
def test_a_subclass_that_computes_something_else_loses_its_parents_closed_form(parent):
    M = randn(4, 4) + 0j

    class Mixing:
        def multiply(self, x):
            return x @ M.T

        def transpose(self, y):
            return y @ M.conj()

    class Other(Mixing, parent):
        pass

    operator, v = Other(*[torch.eye(4)] * (parent is linear.Matrix)), randn(2, 3, 4) + 1j
    close(prox.LeastSquares(1.0, operator)(v), prox.LeastSquares(1.0, M)(v))


def test_a_users_field_is_rescaled_if_it_gives_a_factor():
    curvature = torch.tensor([1e16, 1.0], dtype=torch.float64)

    class Lopsided(fields.Monotone):
        cocoercive = True

        def evaluate(self, x):
            return curvature * (x - 1)

        def lipschitz(self, x):
            return 1e16

        def hessian_factor(self, x):
            return linear.Diagonal(curvature.sqrt())

    solution = pds.solve(pds.Problem(fields=[Lopsided()]), 0 * curvature[None], max_iterations=50)
    close(solution.x[0], torch.ones_like(curvature), 1e-6)


def test_precision_is_declared_by_every_part():
    class Declared(Doubling):
        keeps_precision = True

    class Rounding(prox.L1):
        def resolve(self, v, step):
            return super().resolve(v.float(), step)

    assert keeps_precision(prox.Shift(prox.LeastSquares(1.0, Declared()), 1.0))
    assert not keeps_precision(prox.Shift(prox.LeastSquares(1.0, Doubling()), 1.0))
    assert not keeps_precision(prox.Blocks([prox.L1(), Rounding()], [1, 1]))


def test_terms_of_no_class_of_ours_work():
    class Twice:
        __call__ = adjoint = staticmethod(lambda x: 2 * x)
        norm = staticmethod(lambda x: 2.0)

    class Pull:
        cocoercive, lipschitz = True, staticmethod(lambda x: 1.0)
        __call__ = staticmethod(lambda x: x - 7)

    def ridge(v, step):
        return v / (1 + step)

    problem, x0 = pds.Problem([ridge], [(ridge, Twice())], [Pull()]), randn(2, 3)
    pds.verify(problem, x0)
    close(pds.solve(problem, x0, tol=1e-9).x, 0 * x0 + 7 / 6, 1e-7)
    close(pds.UnrolledPDS(schemes.single(), 300)(problem, x0), 0 * x0 + 7 / 6, 1e-7)


def test_blocks_are_separable_only_if_all_are():
    assert prox.Blocks([prox.L1(), prox.Box()], [2, 2]).separable
    assert not prox.Blocks([prox.L1(), prox.L2Norm()], [2, 2]).separable
