"""Which scheme holds a problem, and where a layer with no scheme puts each term."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .. import schemes
from .._support.torch_internals import constant_when_compiled
from ..fields import Monotone
from ..fields.base import FieldLike
from ..linear import Identity, Linear
from ..linear.base import LinearLike
from ..prox.base import Prox, ResolventLike
from ..prox.data_term import DataTerm, compared
from ..schemes import Scheme
from .problem import Problem

NODES = 2
# A small complete graph with nothing but resolvents has this κ, and any other has 0.
KAPPA, SMALL = 0.25, 12
_IDENTITY = Identity()
_built = SimpleNamespace()


class Placement(NamedTuple):
    """For each resolvent and each field of a problem, whether it is to be a node's resolvent."""

    resolvents: tuple[bool, ...]
    fields: tuple[bool, ...]
    nodes: int = NODES


def nodes_for(problem: Problem, x0: Tensor) -> int:
    """Those of the complete graph that holds it, if it has more resolvents than two nodes take."""
    if len(problem.resolvents) <= NODES:
        return NODES
    direct = sum(_fits_node(A, x0) for A in problem.resolvents)
    if direct <= NODES or not all(field.cocoercive for field in problem.fields):
        return NODES
    composites = len(problem.composites) + len(problem.resolvents) - direct
    solved = sum(_needs_node(C, x0) for C in problem.fields)
    return max(direct + solved, composites + 1, len(problem.fields) - solved + 1)


def _needs_node(field: FieldLike, x0: Tensor) -> bool:
    """On a complete graph. Least squares with no operator does better there as a field."""
    return getattr(field, "operator", None) is not None and _fits_node(_as_resolvent(field), x0)


def _fits_node(A: ResolventLike | None, x0: Tensor) -> bool:
    """On a complete graph, where least squares with a matrix is worth its factorisation."""
    operator = A.operator if isinstance(A, DataTerm) else None
    return is_direct(A, x0) or (isinstance(operator, Linear) and operator.as_matrix() is not None)


def choose_placement(problem: Problem, x0: Tensor, nodes: int = NODES) -> Placement:
    """Nodes take a user's last resolvents. A free one takes least squares in closed form.

    The last resolvent stays last, as the output must satisfy it.
    """
    direct = [(is_direct if nodes == NODES else _fits_node)(A, x0) for A in problem.resolvents]
    resolvents = [each and sum(direct[i + 1 :]) < nodes for i, each in enumerate(direct)]
    fields: list[bool] = []
    for C in problem.fields:
        free = sum(resolvents) + sum(fields) < nodes
        fields.append(
            free and (is_direct(_as_resolvent(C), x0) if nodes == NODES else _needs_node(C, x0))
        )
    for term, stays in zip((*problem.resolvents, *problem.fields), resolvents + fields):
        if isinstance(term, DataTerm) and not stays:
            compared(term, x0)  # whose checks need the operator and the target together
    return Placement(tuple(resolvents), tuple(fields), nodes)


def rearranged(problem: Problem, placement: Placement, x0: Tensor) -> Problem:
    """The same problem for its nodes. The user's composites come first, and new ones follow."""
    if (len(problem.resolvents), len(problem.fields)) != tuple(map(len, placement[:2])):
        placement = choose_placement(problem, x0, placement.nodes)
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
        elif placement.nodes == NODES and (pair := as_composite(C)) is not None:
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


def scheme_for_rearranged(problem: Problem, nodes: int = NODES) -> Scheme:
    """Two nodes with every other term on their edge, or a ring if a field is not cocoercive.

    More nodes form a complete graph.
    """
    if nodes > NODES:
        plain = nodes <= SMALL and not (problem.fields or problem.composites)
        return getattr(_built, _build_complete(nodes, KAPPA * plain))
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


@constant_when_compiled
def _build_complete(nodes: int, kappa: float) -> str:
    name = f"complete_{nodes}_{kappa}"
    if name not in vars(_built):
        setattr(_built, name, schemes.complete(nodes, kappa))
    return name


def fitting_scheme(problem: Problem) -> Scheme:
    """The smallest complete graph that holds the problem, or a ring if it needs one."""
    n, r, p = len(problem.resolvents), len(problem.composites), len(problem.fields)
    if all(field.cocoercive for field in problem.fields):
        return schemes.complete(max(n, r + 1, p + 1, 2), kappa=1)
    return schemes.ring(max(n, 3), r, p, cocoercive=False)
