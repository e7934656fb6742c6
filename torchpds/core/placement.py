"""Which scheme holds a problem."""

from .. import schemes
from ..fields import Monotone
from ..linear.base import LinearLike
from ..prox.base import Prox, ResolventLike
from ..schemes import Scheme
from .problem import Problem


def fitting_scheme(problem: Problem) -> Scheme:
    """The smallest complete graph that holds the problem, or a ring if it needs one."""
    n, r, p = len(problem.resolvents), len(problem.composites), len(problem.fields)
    if all(field.cocoercive for field in problem.fields):
        return schemes.complete(max(n, r + 1, p + 1, 2), kappa=1)
    return schemes.ring(max(n, 3), r, p, cocoercive=False)


def as_composite(term: object) -> tuple[ResolventLike, LinearLike] | None:
    return term.as_composite() if isinstance(term, Prox | Monotone) else None
