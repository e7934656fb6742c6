"""Which scheme holds a problem, and where a layer with no scheme puts each term."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .. import schemes
from .._support.torch_internals import constant_when_compiled
from ..fields import Monotone
from ..fields.base import FieldLike
from ..linear import Identity
from ..linear.base import LinearLike
from ..prox.base import Prox, ResolventLike
from ..prox.data_term import DataTerm, compared
from ..schemes import Scheme
from .problem import Problem

NODES = 2
_IDENTITY = Identity()
_built = SimpleNamespace()


class Placement(NamedTuple):
    """For each resolvent and each field of a problem, whether it is to be a node's resolvent."""

    resolvents: tuple[bool, ...]
    fields: tuple[bool, ...]


def choose_placement(problem: Problem, x0: Tensor) -> Placement:
    """Two nodes take resolvents: a user's last ones, and then least squares in closed form.

    The last resolvent stays last, as the output must satisfy it.
    """
    direct = [is_direct(A, x0) for A in problem.resolvents]
    resolvents = [each and sum(direct[i + 1 :]) < NODES for i, each in enumerate(direct)]
    fields: list[bool] = []
    for C in problem.fields:
        free = sum(resolvents) + sum(fields) < NODES
        fields.append(free and is_direct(_as_resolvent(C), x0))
    for term, stays in zip((*problem.resolvents, *problem.fields), resolvents + fields):
        if isinstance(term, DataTerm) and not stays:
            compared(term, x0)  # whose checks need the operator and the target together
    return Placement(tuple(resolvents), tuple(fields))


def rearranged(problem: Problem, placement: Placement, x0: Tensor) -> Problem:
    """The same problem for two nodes. The user's composites come first, and new ones follow."""
    if (len(problem.resolvents), len(problem.fields)) != tuple(map(len, placement)):
        placement = choose_placement(problem, x0)
    first: list[ResolventLike] = []
    last: list[ResolventLike] = []
    fields: list[FieldLike] = []
    composites = list(problem.composites)
    for A, stays in zip(problem.resolvents, placement.resolvents):
        if stays:
            last.append(A)
        else:
            composites.append(as_composite(A) or (A, _IDENTITY))
    for C, resolved in zip(problem.fields, placement.fields):
        if resolved and (resolvent := _as_resolvent(C)) is not None:
            first.append(resolvent)
        elif (pair := as_composite(C)) is not None:
            composites.append(pair)
        else:
            fields.append(C)
    return Problem(first + last, composites, fields)


def as_composite(term: object) -> tuple[ResolventLike, LinearLike] | None:
    return term.as_composite() if isinstance(term, Prox | Monotone) else None


def _as_resolvent(field: FieldLike) -> ResolventLike | None:
    return field.as_resolvent() if isinstance(field, Monotone) else None


def is_direct(resolvent: ResolventLike | None, x0: Tensor) -> bool:
    return resolvent.is_direct(x0) if isinstance(resolvent, Prox) else resolvent is not None


def scheme_for_rearranged(problem: Problem) -> Scheme:
    """Two nodes with every other term on their edge, or a ring if a field is not cocoercive."""
    cocoercive = all(field.cocoercive for field in problem.fields)
    name = _build(len(problem.composites), len(problem.fields), cocoercive)
    return getattr(_built, name)


@constant_when_compiled
def _build(r: int, p: int, cocoercive: bool) -> str:
    """The compiler cannot trace the making of a scheme, so it is made here, and found by name."""
    name = f"scheme_{r}_{p}_{cocoercive}"
    if name not in vars(_built):
        enter, leave = np.array([[0.0], [1.0]]), np.array([[1.0, 0.0]])
        H, P, K, R = enter.repeat(r, 1), enter.repeat(p, 1), leave.repeat(r, 0), leave.repeat(p, 0)
        two_nodes = Scheme([[1], [-1]], [[0, 0], [2, 0]], [1, 1], H, K, P, None, R)
        setattr(_built, name, two_nodes if cocoercive else schemes.ring(3, r, p, cocoercive=False))
    return name


def fitting_scheme(problem: Problem) -> Scheme:
    """The smallest complete graph that holds the problem, or a ring if it needs one."""
    n, r, p = len(problem.resolvents), len(problem.composites), len(problem.fields)
    if all(field.cocoercive for field in problem.fields):
        return schemes.complete(max(n, r + 1, p + 1, 2), kappa=1)
    return schemes.ring(max(n, 3), r, p, cocoercive=False)
