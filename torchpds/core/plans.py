"""How a layer chooses the problem and the steps of each iteration."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

from torch import Tensor

from ..prox import Prox
from ..schemes import Scheme
from . import balancing
from .balancing import Balance, Corrections
from .duals import dual_for
from .iteration import Position
from .placement import NODES, Placement, choose_placement, rearranged, scheme_for_rearranged
from .problem import Problem
from .schedule import StepSchedule, checked_constants, fractions_near
from .states import State, resumed
from .steps import Steps
from .unrolling import Progress, Stage, Unroller
from .validation import (
    check_batch,
    check_problem,
    check_start,
    check_successor,
    check_type,
    warn_if_untrained,
)

Problems = Problem | Sequence[Problem] | Callable[[int, Tensor], Problem]


class Source(NamedTuple):
    """The problems of a run, of which there are `length`, and where it starts."""

    problems: Problems
    length: int
    x0: Tensor
    state: State | None = None

    def problem(self, t: int, x: Tensor) -> Problem:
        """Iteration t's, after the output x."""
        problem = self.problems
        if callable(problem):
            problem = problem(t, x)
        elif isinstance(problem, list | tuple):
            problem = problem[t]
        checked = check_type(problem)
        check_batch(checked, self.x0)
        if t == 0:
            warn_if_untrained(checked)
        return checked

    def next_problem(self, t: int, progress: Progress) -> Problem:
        return self.problem(t, progress.last.nodes[-1] if callable(self.problems) else self.x0)

    def position(self, stage: Stage, fuse: bool) -> Position:
        """From the state, or else at x0 with zero duals."""
        (scheme, problem, steps), x0 = stage[:3], self.x0
        if self.state is not None:
            return resumed(stage, x0, self.state, fuse)
        z = tuple(x0 if abs(c - 1) < 1e-15 else c * x0 for c in scheme.rows.c)
        pairs = zip(problem.composites, steps.eta)
        duals = tuple(dual_for(pair, eta, steps.relaxation, x0, fuse) for pair, eta in pairs)
        return Position(z, duals, steps)


class Scheduled(NamedTuple):
    """Steps that no iterate decides: a list, whose last ones stay, or those of their owner."""

    source: Source
    scheme: Scheme
    steps: Sequence[Steps] | StepSchedule

    def begin(self, fuse: bool) -> tuple[Stage, Position]:
        stage = self._stage(0, self.source.problem(0, self.source.x0))
        return stage, self.source.position(stage, fuse)

    def follow(self, t: int, progress: Progress) -> Stage | None:
        length = self.source.length if isinstance(self.steps, StepSchedule) else len(self.steps)
        return self._stage(t, self.source.next_problem(t, progress)) if t < length else None

    def reviews(self, t: int) -> bool:
        return False

    def _stage(self, t: int, problem: Problem) -> Stage:
        if not isinstance(self.steps, StepSchedule):
            return Stage(self.scheme, problem, self.steps[t])
        constants = checked_constants(problem, self.scheme, self.source.x0)
        (steps,) = self.steps.schedule_from(constants, self.source.x0, self.scheme, t)
        return Stage(self.scheme, problem, steps)


class Memory(NamedTuple):
    """What `Balanced` hands from one iteration to the next."""

    placement: Placement | None
    given: int  # how many of the composites are the user's
    corrections: Corrections
    balance: Balance
    upcoming: Sequence[Steps] = ()  # of the next iterations, up to a review


class Balanced:
    """Steps that follow the balancing rule until the layer's depth, and then stay.

    With no scheme, it also places the terms on so many `nodes`.
    """

    def __init__(
        self,
        source: Source,
        scheme: Scheme | None,
        owner: StepSchedule,
        first: Problem,
        nodes: int = NODES,
    ) -> None:
        self.source, self.scheme, self.owner = source, scheme, owner
        self.varies, x0 = not isinstance(source.problems, Problem), source.x0
        self.dates = balancing.reviews(owner.depth)
        check_start(x0)
        # Now, since an implicit layer iterates with gradients turned off.
        placement = choose_placement(first, x0, nodes) if scheme is None else None
        scheme, problem = self._arranged(first, placement)
        corrections = self._corrections(scheme, problem, 0)
        balance = balancing.first_balance(problem, x0, corrections, source.state, balancing.RULE)
        if nodes > NODES and source.state is None:  # each node gets a smaller share of γ
            balance = balance._replace(gamma=balance.gamma * (nodes / 3))
        memory = Memory(placement, len(first.composites), corrections, balance)
        self.first = self._stage(0, scheme, problem, memory)

    def begin(self, fuse: bool) -> tuple[Stage, Position]:
        position = self.source.position(self.first, fuse)
        if self.source.state is None:
            position = with_first_step(position, self.source.x0)
        return self.first, position

    def follow(self, t: int, progress: Progress) -> Stage | None:
        scheme, problem, *_ = stage = progress.stage
        memory = cast(Memory, stage.memory)
        if memory.upcoming:
            later = memory._replace(upcoming=memory.upcoming[1:])
            return Stage(scheme, problem, memory.upcoming[0], later)
        changes = self.varies and t < self.source.length
        if t in self.dates:
            variables = balancing.variables(problem, scheme, progress.last)
            arguments = t, variables, memory.corrections, balancing.RULE
            memory = memory._replace(balance=balancing.reviewed(memory.balance, *arguments))
        elif not changes:
            return None
        if changes:
            given = self.source.next_problem(t, progress)
            scheme, problem = self._arranged(given, memory.placement)
            check_successor(problem, stage.problem)
        if self.varies:
            memory = memory._replace(corrections=self._corrections(scheme, problem, t))
        return self._stage(t, scheme, problem, memory)

    def reviews(self, t: int) -> bool:
        return t in self.dates

    def _arranged(self, problem: Problem, placement: Placement | None) -> tuple[Scheme, Problem]:
        if self.scheme is not None:
            check_problem(problem, self.scheme)
            return self.scheme, problem
        assert placement is not None
        problem, x0 = rearranged(problem, placement, self.source.x0), self.source.x0
        if not self.varies:
            problem.resolvents = tuple(
                A.for_one_run(x0) if isinstance(A, Prox) else A for A in problem.resolvents
            )
        scheme = scheme_for_rearranged(problem, placement.nodes)
        check_problem(problem, scheme)
        return scheme, problem

    def _corrections(self, scheme: Scheme, problem: Problem, t: int) -> Corrections:
        """For iteration t alone if the problems vary, and otherwise for all."""
        x0, rows = self.source.x0, range(t, t + 1) if self.varies else range(self.owner.depth)
        return Corrections(scheme, fractions_near(self.owner, x0, rows), *problem.constants(x0), x0)

    def _stage(self, t: int, scheme: Scheme, problem: Problem, memory: Memory) -> Stage:
        """With the steps up to the next review, which cost no more to compute than one set."""
        stop = min([u for u in self.dates if u > t] + [self.owner.depth])
        steps, *upcoming = memory.corrections.steps(memory.balance, range(t, stop))
        return Stage(scheme, problem, steps, memory._replace(upcoming=upcoming))


def with_first_step(position: Position, x0: Tensor) -> Position:
    """From zero duals, a penalty would first show in the second output. So they take a step."""
    _, etas, relaxation, _ = position.steps
    duals = (
        dual.with_steps(eta, 1.0).stepped(x0).with_steps(eta, relaxation)
        for dual, eta in zip(position.duals, etas)
    )
    return position._replace(duals=tuple(duals))


def run_schedule(problem: Problem, scheme: Scheme, schedule: Sequence[Steps], x0: Tensor) -> Tensor:
    """The output after one iteration for each entry of the schedule."""
    progress, _ = Unroller(Scheduled(Source(problem, 1, x0), scheme, schedule)).run(len(schedule))
    return progress.last.nodes[-1]
