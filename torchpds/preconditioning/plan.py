"""The plan of a preconditioned layer."""

from collections.abc import Sequence
from typing import NamedTuple, cast

from torch import Tensor

from .._support.tensors import matched
from ..core.iteration import Iteration, PaperDual, Position
from ..core.plans import Source, with_first_step
from ..core.problem import Problem
from ..core.schedule import StepSchedule, fractions_near
from ..core.unrolling import Progress, Stage
from ..core.validation import check_successor
from . import rule
from .forms import Form
from .rule import Seen
from .system import Shares, System, system_of


class RowSteps(NamedTuple):
    """What the rule asks for now and asked for first, and what it saw at its last review."""

    system: System
    steps: tuple[Tensor, ...]
    first: tuple[Tensor, ...]
    x: Tensor
    seen: Sequence[Seen]

    @staticmethod
    def starting(system: System, x: Tensor) -> "RowSteps":
        first = system.first_steps()
        seen = [Seen(each.image, 0 * each.image) for each in system.composites]
        return RowSteps(system, first, first, x, seen)

    def reviewed(self, last: Iteration) -> "RowSteps":
        x, duals = last.nodes[0], cast(Sequence[PaperDual], last.after.duals)
        now = [Seen(dual.last.y, dual.subgradient()) for dual in duals if dual.last is not None]
        move = x - self.x
        each = zip(self.system.composites, self.steps, self.first, self.seen, now)
        steps = tuple(rule.reviewed(*own, move) for own in each)
        return RowSteps(self.system, steps, self.first, x, now)


class Preconditioned:
    """Rows' steps that follow the rule until the layer's depth, and then stay."""

    def __init__(
        self, source: Source, form: Form, owner: StepSchedule, first: Problem, fuse: bool
    ) -> None:
        self.source, self.form, self.fuse, x0 = source, form, fuse, source.x0
        self.fractions = matched(fractions_near(owner, x0, range(owner.depth)), x0)
        self.memory = RowSteps.starting(system_of(first, form, x0), x0)
        self.dates = rule.reviews(owner.depth, self.memory.system.composites)
        self.first = self._stage(0, self.memory)

    def begin(self, fuse: bool) -> tuple[Stage, Position]:
        position = self.source.position(self.first, False)
        return self.first, with_first_step(position, self.source.x0)

    def follow(self, t: int, progress: Progress) -> Stage | None:
        memory = before = cast(RowSteps, progress.stage.memory)
        if t in self.dates:
            memory = memory.reviewed(progress.last)
        if t < self.source.length:
            given = self.source.next_problem(t, progress)
            system = system_of(given, self.form, self.source.x0, memory.system.spread)
            check_successor(system.problem, progress.stage.problem)
            memory = memory._replace(system=system)
        return None if memory is before and t >= len(self.fractions) else self._stage(t, memory)

    def reviews(self, t: int) -> bool:
        return t in self.dates

    def _stage(self, t: int, memory: RowSteps) -> Stage:
        alpha, gamma, relaxation, fill, *shares = self.fractions[min(t, len(self.fractions) - 1)]
        steps = [own * ((1 - gamma) / gamma) for own in memory.steps]
        steps[: len(shares)] = (own * (share / (1 - share)) for own, share in zip(steps[:], shares))
        chosen = Shares(alpha, relaxation * (1 - alpha), fill)
        return memory.system.stage(steps, chosen, self.fuse)._replace(memory=memory)
