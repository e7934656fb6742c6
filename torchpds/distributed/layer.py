"""The unrolled layer, across ranks."""

import torch
from torch import Tensor

from .._support.tensors import full_precision, matched
from ..core.observers import observer_for
from ..core.plans import Problems
from ..core.states import Iterate, State
from ..core.steps import Steps
from ..layer import TOLERANCE, UnrolledPDS, iterations_to_run
from ..solving.solution import Solution, make_solution
from .joint import Joint
from .network import Network
from .running import Run


class DistributedPDS(UnrolledPDS):
    """`UnrolledPDS` on a network, with one problem for all iterations.

    Every rank calls it with its own terms, and gets the last node's value. Every rank must then
    call `backward` on a loss of that value; gradients are those of the sum of the ranks' losses.
    Those of the steps are already summed, so do not wrap the layer in DistributedDataParallel.

    With `per_iteration` or `balance`, it gives what one process gives with the same scheme. The
    first node's value then travels to every rank whenever the steps change.
    """

    def __init__(
        self,
        network: Network,
        iterations: int = 20,
        steps: Steps | None = None,
        per_iteration: bool = False,
        balance: bool = False,
    ) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"network must be a Network(scheme), not {type(network).__name__}.")
        super().__init__(network.scheme, iterations, per_iteration, steps=steps, balance=balance)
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
        return full_precision(self._steps, x0, "x0", problem)

    def _steps(self, x0: Tensor, problem: Problems) -> list[Steps]:
        joint = Joint(problem, self.network, x0, self._options(self.iterations, None))
        if not self.balance:
            return super().steps(joint, x0)
        with torch.no_grad():
            run, taken = Run(joint, self, None), []
            for _ in range(self.iterations):
                run.advance()
                taken.append(run.steps)
            joint.finish(run.last, run.state)
        return taken

    def _options(self, iterations: int, measure: bool | None) -> dict[str, object]:
        kind = self.per_iteration, self.balance, self.depth * (self.per_iteration or self.balance)
        return {"number of iterations": iterations, "use of run": measure, "kind of steps": kind}

    def _iterate(
        self,
        x0: Tensor,
        problem: Problems,
        state: State | None,
        iterations: int | None,
        measure: bool,
    ) -> tuple[Iterate, Tensor | None]:
        iterations = iterations_to_run(self.iterations, iterations)
        joint = Joint(problem, self.network, x0, self._options(iterations, measure))
        run, observer = Run(joint, self, state), observer_for(self, iterations)
        for t in range(iterations):
            run.advance()
            if observer is not None and observer.attentive:
                observer.see(t, joint.snapshot(run.before, run.state, run.last))
        with torch.no_grad():
            gap = joint.gap(run.steps, run.before, run.state, TOLERANCE) if measure else None
        last = joint.finish(run.last, run.state)
        if observer is not None:
            observer.finish(last.nodes[-1])
        return last, gap
