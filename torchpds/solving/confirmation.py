"""A second opinion on a result that was computed in single precision.

In float32, the moves along a slow direction are lost in the rounding, however far the solution is.
No test of the moves can tell that from rest. A second run from elsewhere can: it ends elsewhere.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tensors import per_sample, real_rows
from ..core.states import State, advanced, state_at
from ..linear.estimates import hashed_noise
from .convergence import ROUNDING, SLACK, scale_of
from .metric import Metric, length
from .search import Outcome

SINGLE = torch.finfo(torch.float32).eps
AGREEMENT = 1e-3  # relative to the spread of x, unless the tolerance allows more


def rounds_to_single(outcome: Outcome) -> bool:
    """Whether it computes in float32, which in a float64 run shows as noise along a short line."""
    metric = Metric(outcome.state, outcome.stage)
    point = metric.flatten(outcome.state).nan_to_num(0, 0, 0)
    if point.dtype != torch.float64:
        return True
    line = [point * (1 + k * 1e-6 * hashed_noise(point)) for k in (1, 2, 3)]
    states = [advanced(outcome.stage, metric.unflatten(p)).state for p in line]
    a, b, c = map(metric.flatten, states)
    return bool((length(a - 2 * b + c) > 1e-10 * length(point)).any())


def unconfirmed(first: Outcome, run: Callable[[State], Outcome], tol: float) -> Tensor:
    """For each sample, how far apart two runs end, or 0 if they agree."""
    metric, x = Metric(first.state, first.stage), _answer(first)
    (scheme, problem, steps), point = first.stage[:3], metric.flatten(first.state)
    if (scales := metric.scales[0]) is not None:  # to x's own units
        point = point / scales.amax(1, keepdim=True)
    scale, noise = scale_of(real_rows(x), metric.spread(point), length(point)), hashed_noise(x)
    shift = state_at(
        problem, scheme, steps, noise * per_sample(scale / length(real_rows(noise)), x)
    )
    second = run(metric.unflatten(metric.flatten(first.state) + metric.flatten(shift)))
    apart = length(real_rows(_answer(second) - x))
    agreed = apart <= max(AGREEMENT, SLACK * tol) * scale + ROUNDING * SINGLE * length(point)
    return torch.where(agreed, 0, apart / scale)[:, 0]


def _answer(outcome: Outcome) -> Tensor:
    return advanced(outcome.stage, outcome.state).nodes[-1]
