"""Steps for `solve`, by the layers' rules."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._support.tensors import per_sample, real_rows, rows
from ..core.balancing import Corrections, Rule, first_balance, reviewed, reviews, variables
from ..core.iteration import Position, followed, position_of, relocate
from ..core.problem import Problem
from ..core.states import State
from ..core.unrolling import Stage
from ..preconditioning import rule as row_rule
from ..preconditioning.states import position_at
from ..preconditioning.system import RowSteps, Shares
from ..schemes import Scheme
from .dense import settled
from .metric import length

FRACTIONS = (0.05, 0.5, 0.9, 0.99)  # of α, γ, λ and η
# Acceleration jumps about, and starts afresh at each change. So the rule follows no trend.
RULE = Rule(
    reach=30.0, curvature=1.0, gain=0.6, focus=0.0, lead=0.0, late=0.0, most=10.0, rest=1e-14
)
WORTH_A_RESTART = 0.3  # a change of a step's logarithm
# Steps change only after these iterations, so the theorem for constant steps covers the tail.
REVIEWS = frozenset(reviews(30_000, first=10))
# Frequent reviews of the rows beat acceleration for so many iterations, in an exact inner product
# and in any other.
LONGEST_APPROACH, SHORTEST_APPROACH = 400, 40
SETTLED = 1e-6  # a change by which the steps suit the solution, and so the backward pass
DIVERGING = 1e5  # the size of the duals, beside that of x and that of the start
TAME = 1e4  # times its first step, a row's step magnifies no rounding that matters


class Tuner(Protocol):
    stage: Stage

    def adapt(self, t: int, state: State, running: Tensor) -> Tensor:
        """Review iteration t, which began at `state`. Returns the samples whose steps changed."""


class BalanceTuner:
    """One γ, and one η for each composite."""

    def __init__(self, scheme: Scheme, problem: Problem, x0: Tensor, state: State | None) -> None:
        lipschitz, norms = problem.constants(x0)
        self.corrections = Corrections(scheme, norms.new_tensor([FRACTIONS]), lipschitz, norms, x0)
        first = first_balance(problem, x0, self.corrections, state, RULE)
        self.balance = first._replace(earlier=())
        self.stage = Stage(scheme, problem, self.corrections.steps(self.balance, range(1))[0])

    def adapt(self, t: int, state: State, running: Tensor) -> Tensor:
        (scheme, problem, steps), old = self.stage[:3], self.balance
        last = self.stage.iterate(position_of(problem, steps, state.z, state.w))
        new = reviewed(old, t, variables(problem, scheme, last), self.corrections, RULE)
        (proposed,) = self.corrections.steps(new, range(1))
        pairs = zip((steps.gamma, *steps.eta), (proposed.gamma, *proposed.eta))
        changes = torch.stack([torch.as_tensor(a / b).flatten().log().abs() for a, b in pairs])
        changed = running & (changes.amax(0) > WORTH_A_RESTART)[:, None]
        keep = ~changed.to(old.gamma.device)
        self.balance = new._replace(
            gamma=torch.where(keep, old.gamma, new.gamma),
            shares=torch.where(keep, old.shares, new.shares),
        )
        self.stage = Stage(scheme, problem, self.corrections.steps(self.balance, range(1))[0])
        return changed


class RowTuner:
    """A step for each row. `tol` limits it, as it magnifies the rounding in the row's dual."""

    def __init__(self, memory: RowSteps, tol: float) -> None:
        self.memory, self.stage, self.tol = memory, _stage_of(memory), tol
        self.furthest = memory.x.abs()  # that each entry has been, on the approach
        self.diverging = torch.zeros_like(rows(memory.x)[:, :1], dtype=torch.bool)  # in its duals

    def approach(self, position: Position, limit: int) -> tuple[Position, int]:
        """Run as a layer does, until every sample has all but stopped. Returns the count too."""
        composites, start = self.memory.system.composites, position
        exact = all(each.is_exact for each in composites)
        dates = row_rule.reviews(
            min(limit, LONGEST_APPROACH if exact else SHORTEST_APPROACH), composites
        )
        every = torch.ones_like(self.diverging)
        highest = _highest(self.memory, SETTLED)
        if (
            dates
            and (result := settled(self.memory, position, dates, SETTLED, highest)) is not None
        ):
            memory, duals, self.furthest, t = result
            self._adopt(memory, every, SETTLED)
            position = position_at(self.stage, memory.x, duals)
        else:
            position, t = self._in_torch(position, dates, every)
        if t == max(dates, default=-1):
            before, after = (_size(self.memory, at) for at in (start, position))
            x = length(_flat(self.memory, position.z[0], []))
            self.diverging = after > DIVERGING * torch.maximum(before, x)
        if t <= row_rule.FIRST_REVIEW < max(dates, default=0):  # it began at the solution
            position, t = start, 0
        elif self.tol < SETTLED:
            self._adopt(self.memory, every, self.tol)
        return relocate(self.stage.problem, self.stage.scheme, position, self.stage.steps), t

    def _in_torch(
        self, position: Position, dates: Sequence[int], running: Tensor
    ) -> tuple[Position, int]:
        (scheme, problem), t = self.stage[:2], 0
        for date in dates:
            for _ in range(t, date):
                last = self.stage.iterate(position, False)
                position = followed(problem, scheme, last.after)
            old, new, t = self.memory, self.memory.reviewed(last), date
            self.furthest = torch.maximum(self.furthest, new.x.abs())
            running = running & (_change(old, new) > SETTLED)
            if not running.any():
                break
            self._adopt(new, running, SETTLED)
            position = relocate(problem, scheme, position, self.stage.steps)
        return position, t

    def adapt(self, t: int, state: State, running: Tensor) -> Tensor:
        old, stage = self.memory, self.stage
        position = position_of(stage.problem, stage.steps, *state[:2])
        new = old.reviewed(stage.iterate(position, False))
        changed = torch.zeros_like(running)
        for before, after in zip(old.steps, _limited(new, self.tol)):
            changed |= rows((after / before).log().abs()).amax(1, keepdim=True) > WORTH_A_RESTART
        self._adopt(new, changed & running, self.tol)
        return changed & running

    def _adopt(self, new: RowSteps, samples: Tensor, tol: float) -> None:
        pairs = zip(_limited(new, tol), self.memory.steps)
        steps = tuple(_where(samples, a, b) for a, b in pairs)
        self.memory = new._replace(steps=steps)
        if samples.any():
            self.stage = _stage_of(self.memory)


def _highest(memory: RowSteps, tol: float) -> float:
    return max(0.1 * tol / torch.finfo(memory.system.spread.dtype).eps, TAME)


def _limited(memory: RowSteps, tol: float) -> list[Tensor]:
    highest = _highest(memory, tol)
    return [
        steps.minimum(highest * first) if each.is_exact else steps
        for steps, first, each in zip(memory.steps, memory.first, memory.system.composites)
    ]


def _stage_of(memory: RowSteps) -> Stage:
    return memory.system.stage(memory.steps, Shares(), True)._replace(memory=memory)


def _change(old: RowSteps, new: RowSteps) -> Tensor:
    """How far x and the duals have moved between two reviews, relative to their size."""
    before, after = (_flat(new, at.x, [each.dual for each in at.seen]) for at in (old, new))
    return length(after - before) / length(after)


def _size(memory: RowSteps, at: Position) -> Tensor:
    return length(_flat(memory, at.z[0], [dual.value() for dual in at.duals]))


def _flat(memory: RowSteps, x: Tensor, duals: Sequence[Tensor]) -> Tensor:
    """In the units of the first steps."""
    pairs = zip((memory.system.spread, *memory.first), (x, *duals))
    return torch.cat([real_rows(part * unit.rsqrt()) for unit, part in pairs], 1)


def _where(samples: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return torch.where(per_sample(samples[:, 0], a), a, b)
