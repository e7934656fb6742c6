"""The plan of a preconditioned layer."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._support.tensors import matched
from ..core.iteration import Position
from ..core.plans import Balanced, Source, with_first_step
from ..core.problem import Problem
from ..core.schedule import SHARES, StepSchedule, fractions_near
from ..core.unrolling import Progress, Stage
from ..core.validation import check_successor
from .forms import Form
from .rule import reviews
from .states import imported, position_at
from .system import RowSteps, Shares, system_of


class Preconditioned(NamedTuple):
    """Rows' steps that follow the rule until the layer's depth, and then stay.

    Attributes:
        schedule: in one row, or one for each iteration: the `Shares`, and then the learned factor
            of each composite's steps.
        dates: the iterations that a review comes before.
        fuse: whether kernels may serve it.
        duals: those of a warm start.
    """

    source: Source
    start: RowSteps
    schedule: Tensor
    dates: Sequence[int]
    fuse: bool
    duals: Sequence[Tensor] | None = None

    def begin(self, fuse: bool) -> tuple[Stage, Position]:
        stage, x = self._stage(0, self.start), self.start.x
        if self.duals is not None:
            return stage, position_at(stage, x, self.duals)
        images = [each.image for each in self.start.system.composites]
        position = position_at(stage, x, [torch.zeros_like(image) for image in images], images)
        return stage, with_first_step(position, x)

    def follow(self, t: int, progress: Progress) -> Stage | None:
        memory = before = cast(RowSteps, progress.stage.memory)
        if t in self.dates:
            memory = memory.reviewed(progress.last)
        if t < self.source.length:
            given, old = self.source.next_problem(t, progress), memory.system
            system = system_of(given, old.form, self.source.x0, old.spread)
            check_successor(system.problem, progress.stage.problem)
            memory = memory.carried_to(system)
        return None if memory is before and t >= len(self.schedule) else self._stage(t, memory)

    def reviews(self, t: int) -> bool:
        return t in self.dates

    def _stage(self, t: int, memory: RowSteps) -> Stage:
        alpha, relaxation, load, *factors = self.schedule[min(t, len(self.schedule) - 1)].unbind()
        steps = [own * factor for own, factor in zip(memory.steps, factors)]
        stage = memory.system.stage(steps, Shares(alpha, relaxation, load), self.fuse)
        return stage._replace(memory=memory)


def preconditioned(
    source: Source, form: Form, owner: StepSchedule, first: Problem, fuse: bool
) -> Preconditioned:
    x0 = source.x0
    system = system_of(first, form, x0, fixed=source.length == 1)
    start, duals = RowSteps.starting(system, x0), None
    if source.state is not None:
        start, duals = imported(
            start, source.state, lambda: Balanced(source, None, owner, first).begin(False)[1]
        )
    dates = reviews(owner.depth, start.system.composites)
    return Preconditioned(
        source, start, schedule_of(owner, x0, len(start.steps)), dates, fuse, duals
    )


def schedule_of(owner: StepSchedule, x0: Tensor, composites: int) -> Tensor:
    """The odds of γ's fraction divide all steps, and a composite's multiply its own."""
    fractions = matched(fractions_near(owner, x0, range(owner.depth)), x0)
    alpha, gamma, relaxation, fill, shares = fractions.split([1, 1, 1, 1, SHARES], 1)
    shares = torch.constant_pad_nd(shares, [0, max(composites - SHARES, 0)], 0.5)
    factors = (shares * (1 - gamma)) / ((1 - shares) * gamma)
    return torch.cat(
        [alpha, relaxation * (1 - alpha), 1 / (fill * (1 + alpha).square()), factors], 1
    )
