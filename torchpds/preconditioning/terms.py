"""Where each term goes when x has an inner product of its own.

The last node minimises all quadratic terms at once, as part of its linear solve. Any other
resolvent becomes a composite, unless the inner product is diagonal and it can take such steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import fields, prox
from .._support.tensors import broadcastable, tensor
from .._support.terms import all_parts
from ..core.iteration import Iteration, PaperDual
from ..core.placement import as_composite, is_direct
from ..core.problem import Problem
from ..fields.base import FieldLike
from ..fields.losses import LogisticLoss
from ..linear import Identity, Matrix
from ..linear.base import LinearLike, is_entrywise, is_uniform
from ..prox.base import ResolventLike, groups_of
from ..prox.data_term import DataTerm, compared
from ..prox.matrices import hessian_of
from .forms import DIAGONAL, Form, choose_form, dense_form
from .probing import is_uneven

Pair = tuple[ResolventLike, LinearLike]
Origin = int | FieldLike | None  # what a resolvent became: composite k, a field, or a node's
_IDENTITY = Identity()


class Quadratic(NamedTuple):
    """A term with the Hessian L*·diag(weight)·L, as a field, and as a composite."""

    field: fields.LeastSquares
    pair: Pair
    weight: Tensor


class Answer(NamedTuple):
    """The output, if the last resolvent has become composite k: its y, or x projected on a set."""

    k: int
    projection: ResolventLike | None = None

    def of(self, last: Iteration) -> Tensor:
        if self.projection is not None:
            return self.projection(last.nodes[-1], 1.0)
        dual = last.after.duals[self.k]
        assert isinstance(dual, PaperDual) and dual.last is not None
        return dual.last.y


class Sorted(NamedTuple):
    """A problem's terms by their kind. The user's composites come first."""

    composites: list[Pair]
    quadratics: list[Quadratic]
    matrices: list["QuadraticField"]
    slopes: list[FieldLike]  # constant fields
    others: list[FieldLike]
    node: list[ResolventLike]
    origins: list[Origin]
    answer: Answer | None


def form_for(problem: Problem, x: Tensor) -> Form | None:
    """None if the layer is to balance one step for each operator instead."""
    if x.ndim not in (2, 3) or x.is_complex() or 0 in x.shape:
        return None
    if not all(field.cocoercive for field in problem.fields):
        return None
    operators = operators_of(problem)
    images = [L(x.detach()) for L in operators]
    if any(image.is_complex() or 0 in image.shape for image in images):
        return None
    pairs = [_as_rows(A, x) for A in problem.resolvents]
    sets = [pair[1] for pair in pairs if pair is not None]
    if sets and dense_form(-1, operators + sets, x) is not None:
        operators += sets
    if x.ndim == 2 and all(map(is_entrywise, operators)):
        return DIAGONAL if _may_be_uneven(problem, operators, x) else None
    return choose_form(operators, x)


def is_mostly_nodes(problem: Problem, x: Tensor) -> bool:
    """Whether a node for each resolvent gains more than a step for each row would.

    A resolvent that couples entries has one step either way, and converges faster as a node.
    """
    coupled = [
        A
        for A in problem.resolvents
        if groups_of(A, x) and type(A) is not prox.Quadratic
        if _as_quadratic(A, x) is None and _as_rows(A, x) is None
    ]
    if all(isinstance(L, Identity) for L in operators_of(problem)):
        return bool(coupled)
    parts = [part for _, L in problem.composites for part in all_parts(L)]
    return len(coupled) > 1 and not any(isinstance(L, Matrix) or hasattr(L, "gaps") for L in parts)


def form_for_solve(problem: Problem, x: Tensor, declared: bool) -> Form | None:
    """With `declared`, a layer's dense or banded one. Otherwise, only bad scaling calls for one."""
    form = form_for(problem, x)
    if declared and form is not None and form.kind != "diagonal":
        return form._replace(accelerated=True)
    if x.ndim < 2 or not x.numel() or not all(field.cocoercive for field in problem.fields):
        return None
    factors = [F for field in problem.fields if (F := hessian_factor(field, x)) is not None]
    # Weights alone are no reason to rescale what an operator couples.
    tried = [(F, True) for F in factors if not problem.composites or not is_entrywise(F)]
    tried += [(L, bool(groups_of(B, L(x)))) for B, L in problem.composites]
    images = [L(x) for L in operators_of(problem)]
    if not all(map(Tensor.numel, images)) or not any(
        is_uneven(L, x, coupled) for L, coupled in tried
    ):
        return None
    if form is not None:
        return form._replace(accelerated=True)
    real = not any(v.is_complex() for v in [x, *images])
    return ((real and dense_form(None, [], x)) or DIAGONAL)._replace(accelerated=True)


def operators_of(problem: Problem) -> list[LinearLike]:
    pairs = [_as_composite(term) for term in (*problem.resolvents, *problem.fields)]
    matrices = [Matrix(A.P) for A in problem.resolvents if type(A) is prox.Quadratic]
    return [pair[1] for pair in (*problem.composites, *pairs) if pair is not None] + [*matrices]


def _may_be_uneven(problem: Problem, operators: list[LinearLike], x: Tensor) -> bool:
    """Whether entrywise operators or curvatures may differ within a sample."""
    quadratics = [_as_quadratic(term, x) for term in (*problem.resolvents, *problem.fields)]
    return any(not isinstance(L, Identity) for L in operators) or any(
        not is_uniform(each.weight, x) for each in quadratics if each is not None
    )


def sorted_terms(problem: Problem, form: Form, x: Tensor) -> Sorted:
    terms = Sorted(list(problem.composites), [], [], [], [], [], [], None)
    for i, A in enumerate(problem.resolvents, 1):
        last, k, answer = i == len(problem.resolvents), len(terms.composites), None
        origin: Origin = k
        if (quadratic := _as_quadratic(A, x)) is not None:
            terms.quadratics.append(quadratic)
            origin = quadratic.field
        elif type(A) is prox.Quadratic:
            origin = QuadraticField(A, hessian_of(A, x))
            whole = form.kind == "dense" and (form.dim == -1 or x.ndim == 2)
            (terms.matrices if whole else terms.others).append(origin)
        elif type(A) is prox.Linear:
            terms.slopes.append(origin := _Constant(A))
        elif form.kind == "dense" and (pair := _as_rows(A, x)) is not None:
            terms.composites.append(pair)
            answer = Answer(k, A)
        elif (pair := as_composite(A)) is not None and not (last and is_direct(A, x)):
            terms.composites.append(pair)
        elif last and form.kind == "diagonal" and not groups_of(A, x):
            terms.node.append(A)
            origin = None
        else:
            terms.composites.append((A, _IDENTITY))
            answer = Answer(k)
        terms.origins.append(origin)
        terms = terms._replace(answer=answer)
    for C in problem.fields:
        if (quadratic := _as_quadratic(C, x)) is not None:
            terms.quadratics.append(quadratic)
        elif (pair := _as_composite(C)) is not None:
            if isinstance(C, DataTerm):
                compared(C, x)  # whose checks need the operator and the target together
            terms.composites.append(pair)
        else:
            terms.others.append(C)
    return terms


def hessian_factor(field: FieldLike, x: Tensor) -> LinearLike | None:
    return field.hessian_factor(x) if isinstance(field, fields.Monotone) else None


def _as_composite(term: object) -> Pair | None:
    if type(term) is fields.Logistic:
        return LogisticLoss(term), term.operator or _IDENTITY
    return as_composite(term)


def _as_quadratic(term: object, x: Tensor) -> Quadratic | None:
    if type(term) is fields.LeastSquares:
        field = term
    elif type(term) is prox.LeastSquares:
        field = fields.LeastSquares(term.target, term.operator)
        field.strength = term.strength
    elif type(term) is prox.SquaredL2:
        field = fields.LeastSquares(0.0)
        field.strength = term.strength
    else:
        return None
    return Quadratic(field, field.as_composite(), tensor(compared(field, x)[2], x))


def _as_rows(A: ResolventLike, x: Tensor) -> Pair | None:
    """A set of linear constraints, in which each can have its own step."""
    if type(A) is prox.Affine and not A.matrix.is_complex():
        return prox.Shift(prox.Box(0.0, 0.0), A.target), Matrix(A.matrix)
    if type(A) is prox.HalfSpace and x.ndim == 2:
        normal = torch.atleast_1d(tensor(broadcastable(A.normal, "normal", x), x))
        row = normal.expand(*normal.shape[:-1], x.shape[1])[..., None, :]
        return prox.Shift(prox.Box(upper=0.0), A.offset), Matrix(row)
    return None


class QuadraticField:
    """The gradient of a `prox.Quadratic`."""

    cocoercive = True

    def __init__(self, term: prox.Quadratic, hessian: Tensor) -> None:
        self.term, self.matrix = term, Matrix(hessian)

    def __call__(self, x: Tensor) -> Tensor:
        return self.matrix(x) + tensor(broadcastable(self.term.q, "q", x), x)

    def lipschitz(self, x: Tensor) -> Tensor:
        return self.matrix.norm(x)


class _Constant:
    cocoercive = True

    def __init__(self, term: prox.Linear) -> None:
        self.term = term

    def __call__(self, x: Tensor) -> Tensor:
        return tensor(broadcastable(self.term.coefficients, "coefficients", x), x).expand_as(x)

    def lipschitz(self, x: Tensor) -> float:
        return 0.0
