"""A result, and why it is what it is."""

from typing import Any, NamedTuple

from torch import Tensor

from .._tensors import matched
from ..iteration import Iterate, State


class Solution(NamedTuple):
    """The result of `UnrolledPDS.run` or `solve`.

    Attributes:
        x: the last node's value, which is the answer.
        state: where to warm-start from. It is detached, so it keeps no graph alive.
        iterations: how many were run.
        nodes: every node's value.
        duals: for each composite, the estimate of its dual variable, in Bₖ(Lₖx).
        residual: for each sample, the last move relative to the spread of the values, or a tenth of
            the forecast of the distance still to come, if that is larger.
        converged: for each sample, whether the residual is within the tolerance.
    """

    x: Tensor
    state: State
    iterations: int
    nodes: tuple[Tensor, ...]
    duals: tuple[Tensor, ...]
    residual: Tensor
    converged: Tensor

    @property
    def status(self) -> tuple[str, ...]:
        """Why each sample stopped: "converged", "max_iterations" or "non-finite".

        `solve` may also say "infeasible" or "unbounded".
        """
        pairs = zip(self.converged.tolist(), self.residual.isnan().tolist())
        return tuple(
            "converged" if converged else "non-finite" if broken else "max_iterations"
            for converged, broken in pairs
        )


class Diagnosed(Solution):
    """A solution of `solve` in which some sample has none. It is still a tuple of seven."""

    verdicts: dict[int, str] = {}

    @property
    def status(self) -> tuple[str, ...]:
        return tuple(self.verdicts.get(i, usual) for i, usual in enumerate(super().status))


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
