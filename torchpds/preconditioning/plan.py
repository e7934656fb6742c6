"""The plan of a preconditioned layer."""

from typing import cast

from .._support.tensors import matched
from ..core.iteration import Position
from ..core.plans import Balanced, Source, with_first_step
from ..core.problem import Problem
from ..core.schedule import StepSchedule, fractions_near
from ..core.unrolling import Progress, Stage
from ..core.validation import check_successor
from .forms import Form
from .rule import reviews
from .states import imported, position_at
from .system import RowSteps, Shares, system_of


class Preconditioned:
    """Rows' steps that follow the rule until the layer's depth, and then stay.

    The odds of the layer's fraction of γ divide them all, and a composite's multiply its own.
    """

    def __init__(
        self, source: Source, form: Form, owner: StepSchedule, first: Problem, fuse: bool
    ) -> None:
        self.source, self.form, self.fuse, x0 = source, form, fuse, source.x0
        self.start = RowSteps.starting(system_of(first, form, x0), x0)
        self.dates, self.duals = reviews(owner.depth, self.start.system.composites), None
        if source.state is not None:
            self.start, self.duals = imported(
                self.start,
                source.state,
                lambda: Balanced(source, None, owner, first).begin(False)[1],
            )
        fractions = matched(fractions_near(owner, x0, range(owner.depth)), x0)
        alpha, _, relaxation, fill = fractions[:, :4].unbind(1)
        odds = fractions / (1 - fractions)
        self.factors = [*(odds[:, 4:] / odds[:, 1:2]).unbind(1), 1 / odds[:, 1]]
        self.shares = [Shares(*row) for row in zip(alpha, relaxation * (1 - alpha), fill)]

    def begin(self, fuse: bool) -> tuple[Stage, Position]:
        stage, x = self._stage(0, self.start), self.start.x
        if self.duals is not None:
            return stage, position_at(stage, x, self.duals)
        return stage, with_first_step(self.source.position(stage, False), x)

    def follow(self, t: int, progress: Progress) -> Stage | None:
        memory = before = cast(RowSteps, progress.stage.memory)
        if t in self.dates:
            memory = memory.reviewed(progress.last)
        if t < self.source.length:
            given = self.source.next_problem(t, progress)
            system = system_of(given, self.form, self.source.x0, memory.system.spread)
            check_successor(system.problem, progress.stage.problem)
            memory = memory._replace(system=system)
        return None if memory is before and t >= len(self.shares) else self._stage(t, memory)

    def reviews(self, t: int) -> bool:
        return t in self.dates

    def _stage(self, t: int, memory: RowSteps) -> Stage:
        row, last = min(t, len(self.shares) - 1), len(self.factors) - 1
        steps = [own * self.factors[min(k, last)][row] for k, own in enumerate(memory.steps)]
        return memory.system.stage(steps, self.shares[row], self.fuse)._replace(memory=memory)
