"""The unrolled layer, across ranks."""

from torch import Tensor

from ..iteration import Iterate, State
from ..layer import UnrolledPDS
from ..problem import Problem
from ..steps import Steps
from .joint import Joint
from .network import Network


class DistributedPDS(UnrolledPDS):
    """`UnrolledPDS` on a network, with the same steps for all iterations.

    Every rank calls it with its own terms, and gets the last node's value. Every rank must then
    call `backward` on a loss of that value; gradients are those of the sum of the ranks' losses.
    Those of the steps are already summed, so do not wrap the layer in DistributedDataParallel.
    """

    def __init__(self, network: Network, iterations: int = 20, steps: Steps | None = None) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"network must be a Network(scheme), not {type(network).__name__}.")
        super().__init__(network.scheme, iterations, steps=steps)
        self.network = network

    def _schedule(self, x0: Tensor, problem: Problem) -> tuple[list[Steps], Tensor]:
        joint = problem if isinstance(problem, Joint) else Joint(problem, self.network, x0, {})
        return super()._schedule(x0, joint)

    def _iterate(
        self, x0: Tensor, problem: Problem, state: State | None, measure: bool
    ) -> tuple[Iterate, Tensor | None]:
        options = {"number of iterations": self.iterations, "use of run": measure}
        joint = Joint(problem, self.network, x0, options)
        schedule, lipschitz = self._schedule(x0, joint)
        steps = joint.share(schedule[0])
        state = joint.begin(steps, state)
        for _ in range(self.iterations):
            before, (state, last) = state, joint.advance(steps, state)
        gap = joint.gap(steps, before, state, lipschitz) if measure else None
        return joint.finish(last, state), gap
