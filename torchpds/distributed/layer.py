"""The unrolled layer, across ranks."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import full_precision, matched
from ..iteration import Iterate, State
from ..layer import TOLERANCE, UnrolledPDS
from ..problem import Problem
from ..solving.solution import Solution, make_solution
from ..steps import Steps
from .joint import Joint
from .network import Network


class DistributedPDS(UnrolledPDS):
    """`UnrolledPDS` on a network, with one problem and the same steps for all iterations.

    Every rank calls it with its own terms, and gets the last node's value. Every rank must then
    call `backward` on a loss of that value; gradients are those of the sum of the ranks' losses.
    Those of the steps are already summed, so do not wrap the layer in DistributedDataParallel.
    """

    def __init__(self, network: Network, iterations: int = 20, steps: Steps | None = None) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"network must be a Network(scheme), not {type(network).__name__}.")
        super().__init__(network.scheme, iterations, steps=steps)
        self.network = network

    def forward(self, problem: Any, x0: Tensor, iterations: int | None = None) -> Tensor:
        """The last node's value after K iterations from x0."""
        last, _ = full_precision(self._iterate, x0, "x0", problem, None, iterations, False)
        return matched(last.nodes[-1], x0)

    def run(
        self,
        problem: Any,
        x0: Tensor,
        state: State | None = None,
        detach: bool = True,
        iterations: int | None = None,
    ) -> Solution:
        """Like calling the layer, but from `state` if there is one, and with the whole result."""
        if not detach:
            raise NotImplementedError(
                "Gradients cross ranks within one call only; keep detach=True."
            )
        last, gap = full_precision(self._iterate, x0, "x0", problem, state, iterations, True)
        return make_solution(last, self._count(iterations), gap, TOLERANCE, x0)

    def _unroll(self, *arguments: Any, **named: Any) -> Any:
        raise NotImplementedError(
            "Across processes there is one problem, and only the last iterate travels; call the "
            "layer or its run with a Problem."
        )

    def _schedule(
        self, x0: Tensor, problem: Problem, t: int | None = None, scheme: Any = None
    ) -> list[Steps]:
        joint = problem if isinstance(problem, Joint) else Joint(problem, self.network, x0, {})
        return super()._schedule(x0, joint)

    def _iterate(
        self, x0: Tensor, problem: Problem, state: State | None, iterations: Any, measure: bool
    ) -> tuple[Iterate, Tensor | None]:
        iterations = self._count(iterations)
        options = {"number of iterations": iterations, "use of run": measure}
        joint = Joint(problem, self.network, x0, options)
        steps = joint.share(self._schedule(x0, joint)[0])
        state = joint.begin(steps, state)
        for _ in range(iterations):
            before, (state, last) = state, joint.advance(steps, state)
        with torch.no_grad():
            gap = joint.gap(steps, before, state, TOLERANCE) if measure else None
        return joint.finish(last, state), gap
