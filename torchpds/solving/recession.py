"""Finds out whether the objective falls for ever along some direction.

Seen from far away, a convex term is its recession function f∞(d) = lim f(Td)/T, whose resolvent is
the term's own, at T times the point and the step. The minimiser of Σ f∞(d) + ½‖d‖² is the steepest
direction of endless descent, or 0 if there is none. Unlike the problem itself, that always exists.
"""

import torch
from torch import Tensor

from .. import prox
from .._support.checks import Scalar
from .._support.tensors import real_rows
from ..core.placement import as_composite, fitting_scheme
from ..core.problem import Problem
from ..core.states import advanced, state_at
from ..preconditioning.forms import Form
from ..preconditioning.system import RowSteps, system_of
from ..prox.base import ResolventLike
from .metric import length
from .search import Search
from .tuning import BalanceTuner, RowTuner, Tuner

FAR = 2.0**200
TOLERANCE = 1e-8
NEGLIGIBLE = 1e-5  # a direction, beside the longest one so far
MOST_ITERATIONS = 2000


def unbounded(problem: Problem, x: Tensor, form: Form | None, limit: int) -> tuple[Tensor, int]:
    """A column that is True for each sample with such a direction, and the iterations it took."""
    none = torch.zeros_like(real_rows(x)[:, :1], dtype=torch.bool)
    distant = _from_afar(problem, x) if real_rows(x).dtype == torch.float64 and x.numel() else None
    if distant is None:
        return none, 0
    scheme, zero = fitting_scheme(distant), torch.zeros_like(x)
    moves = [A(zero, 1.0) for A in distant.resolvents]
    moves += [B(L(zero), 1.0) for B, L in distant.composites]
    if not any((move.abs() > FAR**-0.5).any() for move in moves):
        return none, 0  # no term slopes down from 0, as is usual
    if form is None:
        tuner: Tuner = BalanceTuner(scheme, distant, zero, None)
    else:
        tuner = RowTuner(RowSteps.starting(system_of(distant, form, zero), zero), TOLERANCE)
    state = state_at(tuner.stage.problem, tuner.stage.scheme, tuner.stage.steps, zero)
    search = Search(tuner.stage, state, tuner, TOLERANCE)
    outcome = search.run(min(limit, MOST_ITERATIONS), vanishing=NEGLIGIBLE)
    direction = advanced(outcome.stage, outcome.state).nodes[-1]
    size = length(real_rows(direction))
    settled = outcome.residual[:, None] <= TOLERANCE
    return settled & (size > NEGLIGIBLE * search.reach) & (size > FAR**-0.5), outcome.iterations


def _from_afar(problem: Problem, x: Tensor) -> Problem | None:
    """None if a field is not of a kind that has a resolvent."""
    pairs = [as_composite(field) for field in problem.fields]
    if None in pairs:
        return None
    # At such steps an iterative resolvent would not converge, so it is split up if it can be.
    split = [(A, as_composite(A)) for A in problem.resolvents]
    pairs += [pair for _, pair in split]
    composites = [(_distant(B), L) for B, L in (*problem.composites, *filter(None, pairs))]
    resolvents = [_distant(A) for A, pair in split if pair is None]
    return Problem([*resolvents, prox.SquaredL2()], composites)


def _distant(resolvent: ResolventLike) -> ResolventLike:
    def resolve(v: Tensor, step: Scalar) -> Tensor:
        return resolvent(FAR * v, FAR * step) / FAR

    return resolve
