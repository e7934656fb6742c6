"""A result, and the measure of how far it is from a fixed point."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import Scalar
from .._tensors import matched, rows, tensor
from ..iteration import Iterate, State
from ..schemes import Scheme
from ..steps import Steps


class Solution(NamedTuple):
    """The result of `UnrolledPDS.run` or `solve`.

    Attributes:
        x: the last node's value, which is the answer.
        state: where to warm-start from. It is detached, so it keeps no graph alive.
        iterations: how many were run.
        nodes: every node's value.
        duals: for each composite, the estimate of its dual variable, in Bₖ(Lₖx).
        residual: for each sample, the last move of the state relative to the problem's scale.
        converged: for each sample, whether the residual is within the tolerance.
    """

    x: Tensor
    state: State
    iterations: int
    nodes: tuple[Tensor, ...]
    duals: tuple[Tensor, ...]
    residual: Tensor
    converged: Tensor


def make_solution(
    last: Iterate, iterations: int, residual: Tensor, tol: float, like: Tensor
) -> Solution:
    def detached(value: Any) -> Any:
        if isinstance(value, tuple):
            return tuple(detached(item) for item in value)
        return value.detach() if isinstance(value, Tensor) else value

    def cast(part: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(v if v is None else matched(v, like) for v in part)  # None is another rank's

    nodes, duals = cast(last.nodes), cast(last.duals)
    state = State(*(detached(part) for part in last.state))
    return Solution(
        nodes[-1], state, iterations, nodes, duals, matched(residual, like), residual <= tol
    )


class Metric:
    """Lays a state out as one row a sample, scaled so that lengths are the paper's.

    That norm is ‖z‖² + γ Σ ‖wₖ‖²/ηₖ, and the iteration is averaged in it.
    """

    def __init__(self, state: State) -> None:
        self.m, self.gamma, self.eta = len(state.z), state.gamma, state.eta
        parts = (*state.z, *state.w)
        self.shapes, self.sizes = [v.shape for v in parts], [rows(v).shape[1] for v in parts]
        self.scales = [column(self.gamma / eta, parts[0]).sqrt() for eta in self.eta]

    def flatten(self, state: State) -> Tensor:
        w = [scale * rows(w) for scale, w in zip(self.scales, state.w)]
        return torch.cat([*(rows(z) for z in state.z), *w], dim=1)

    def unflatten(self, flat: Tensor) -> State:
        parts = flat.split(self.sizes, dim=1)
        w = [w / scale for scale, w in zip(self.scales, parts[self.m :])]
        shaped = [v.reshape(shape) for v, shape in zip([*parts[: self.m], *w], self.shapes)]
        return State(tuple(shaped[: self.m]), tuple(shaped[self.m :]), self.gamma, self.eta)


def column(value: Scalar, like: Tensor) -> Tensor:
    """One value, or one a sample, as a constant column."""
    return tensor(value, like).detach().reshape(-1, 1)


def length(flat: Tensor) -> Tensor:
    """The norm of each row, summed in float64 so that squares cannot overflow."""
    return torch.linalg.vector_norm(flat, dim=1, keepdim=True, dtype=torch.float64).to(flat.dtype)


def residual(move: Tensor, size: Tensor, scheme: Scheme, steps: Steps, lipschitz: Tensor) -> Tensor:
    """The length of a move over the size of the state, for each sample.

    A short step makes a short move however far the solution is, so the ratio is divided by λ,
    and by γ·max(ℓ)/‖c‖² where that is below 1. What rounding alone can cause does not count.
    """
    steepest = torch.nn.functional.pad(lipschitz.detach(), (0, 1)).amax(-1, keepdim=True).to(move)
    pace = column(steps.gamma, move) * steepest / sum(c * c for c in scheme._rows.c)
    pace = torch.where(pace > 0, pace.clamp_max(1), 1) * column(steps.relaxation, move)
    precision = torch.finfo(move.dtype)
    return ((move / size.clamp_min(precision.tiny) - precision.eps).clamp_min(0) / pace)[:, 0]
