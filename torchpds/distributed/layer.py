"""The unrolled layer, across ranks."""

import torch
from torch import Tensor

from .._support.tensors import full_precision, matched, widened
from ..core.plans import Problems
from ..core.states import Iterate, State
from ..core.steps import Steps
from ..layer import TOLERANCE, UnrolledPDS, iterations_to_run
from ..solving.solution import Solution, make_solution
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

    def forward(self, problem: Problems, x0: Tensor, iterations: int | None = None) -> Tensor:
        """The last node's value after K iterations from x0."""
        last, _ = full_precision(self._iterate, x0, "x0", problem, None, iterations, False)
        return matched(last.nodes[-1], x0)

    def run(
        self,
        problem: Problems,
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
        assert gap is not None
        return make_solution(
            last, iterations_to_run(self.iterations, iterations), gap, TOLERANCE, x0
        )

    def iterates(self, problem: Problems, x0: Tensor, iterations: int | None = None) -> Tensor:
        raise NotImplementedError(
            "Across processes only the last iterate travels; call the layer or its run."
        )

    def steps(self, problem: Problems, x0: Tensor) -> list[Steps]:
        """The steps of each iteration on the joint problem."""
        return super().steps(Joint(problem, self.network, widened(x0), {}), x0)

    def _iterate(
        self,
        x0: Tensor,
        problem: Problems,
        state: State | None,
        iterations: int | None,
        measure: bool,
    ) -> tuple[Iterate, Tensor | None]:
        iterations = iterations_to_run(self.iterations, iterations)
        options = {"number of iterations": iterations, "use of run": measure}
        joint = Joint(problem, self.network, x0, options)
        steps = joint.share(self.schedule(joint, x0, self.network.scheme)[0])
        state = joint.begin(steps, state)
        for _ in range(iterations):
            before, (state, last) = state, joint.advance(steps, state)
        with torch.no_grad():
            gap = joint.gap(steps, before, state, TOLERANCE) if measure else None
        return joint.finish(last, state), gap
