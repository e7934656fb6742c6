"""A result, and why it is what it is."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from torch import Tensor

from .._support.tensors import matched
from ..core.states import Iterate, State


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

        `solve` may also say "infeasible", "unbounded" or "unconfirmed".
        """
        pairs = zip(self.converged.tolist(), self.residual.isnan().tolist())
        return tuple(
            "converged" if converged else "non-finite" if broken else "max_iterations"
            for converged, broken in pairs
        )


def diagnosed(values: Iterable[Any], verdicts: dict[int, str]) -> Solution:
    """A solution in which the given samples have these statuses.

    A solution is a tuple of seven, and tools copy it by calling its class on those. So the
    verdicts belong to a class of its own, and every such copy keeps them.
    """

    class Diagnosed(Solution):
        @property
        def status(self) -> tuple[str, ...]:
            return tuple(verdicts.get(i, usual) for i, usual in enumerate(super().status))

        def __reduce__(self) -> tuple[object, ...]:
            return diagnosed, (tuple(self), verdicts)

    return Diagnosed(*values)


def map_state(function: Callable[[Tensor], Tensor], state: State) -> State:
    """The state with the function applied to each of its tensors."""

    def apply(value: Any) -> object:
        if isinstance(value, tuple):
            return tuple(map(apply, value))
        return function(value) if isinstance(value, Tensor) else value

    return State._make(map(apply, state))


def make_solution(
    last: Iterate, iterations: int, residual: Tensor, tol: float, like: Tensor
) -> Solution:
    def cast(part: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        return tuple(v if v is None else matched(v, like) for v in part)  # None is another rank's

    nodes, duals = cast(last.nodes), cast(last.duals)
    state = map_state(Tensor.detach, last.state)
    return Solution(
        nodes[-1], state, iterations, nodes, duals, matched(residual, like), residual <= tol
    )
