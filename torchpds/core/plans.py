"""How a layer chooses the problem and the steps of each iteration."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

from torch import Tensor

from .._support.tensors import per_sample
from ..prox import Prox
from ..schemes import Scheme
from . import balancing
from .balancing import Balance, Seen
from .driver import check_problem, check_start, check_successor, check_type, initial_state
from .fusion import Deferred
from .iteration import State, reciprocal
from .placement import Placement, choose_placement, rearranged, scheme_for_rearranged
from .problem import Problem, SettledProblem
from .schedule import StepSchedule, checked_constants
from .steps import Steps
from .unrolling import Detail, Progress, Stage, Unroller

Problems = Problem | Sequence[Problem] | Callable[[int, Tensor], Problem]


class Source(NamedTuple):
    """The problems of a run, of which there are `length`, and where it starts."""

    problems: Problems
    length: int
    x0: Tensor
    state: State | None = None

    def problem(self, t: int, progress: Progress | None = None) -> Problem:
        problem = self.problems
        if callable(problem):
            problem = problem(t, self.x0 if progress is None else progress.last.nodes[-1])
        elif isinstance(problem, list | tuple):
            problem = problem[t]
        return check_type(problem)

    def reads(self) -> Detail:
        return "output" if callable(self.problems) else "state"


class Listed(NamedTuple):
    """One problem or a list of them, with steps that are known beforehand. The last ones stay."""

    source: Source
    scheme: Scheme
    schedule: Sequence[Steps]

    def begin(self, fuse: bool) -> tuple[Stage, State]:
        return _begun(
            self.source, Stage(self.scheme, self.source.problem(0), self.schedule[0]), fuse
        )

    def follow(self, t: int, progress: Progress) -> Stage | None:
        if t >= len(self.schedule):
            return None
        return Stage(self.scheme, self.source.problem(t), self.schedule[t])

    def reads(self, t: int) -> Detail:
        return "state"


class Changing(NamedTuple):
    """A function gives each iteration's problem, whose own constants give the steps."""

    source: Source
    scheme: Scheme
    owner: StepSchedule

    def begin(self, fuse: bool) -> tuple[Stage, State]:
        return _begun(self.source, self._stage(0, None), fuse)

    def follow(self, t: int, progress: Progress) -> Stage | None:
        return self._stage(t, progress) if t < self.source.length else None

    def reads(self, t: int) -> Detail:
        return self.source.reads()

    def _stage(self, t: int, progress: Progress | None) -> Stage:
        problem = self.source.problem(t, progress)
        if progress and problem is progress.stage.problem and isinstance(problem, SettledProblem):
            constants = cast(tuple[Tensor, Tensor], progress.stage.memory)
        else:
            constants = checked_constants(problem, self.scheme, self.source.x0)
        (steps,) = self.owner.schedule_from(constants, self.source.x0, self.scheme, t)
        return Stage(self.scheme, problem, steps, constants)


class Memory(NamedTuple):
    """What `Balanced` hands from one iteration to the next."""

    placement: Placement | None
    composites: int  # how many the user gave
    lipschitz: Tensor
    norms: Tensor
    balance: Balance
    upcoming: Sequence[Steps] = ()  # of the next iterations, up to a review


class Balanced:
    """Steps that follow the balancing rule until the layer's depth, and then stay.

    With no scheme, it also places the terms.
    """

    def __init__(self, source: Source, scheme: Scheme | None, owner: StepSchedule) -> None:
        self.source, self.scheme, self.owner = source, scheme, owner
        self.varies = not isinstance(source.problems, Problem)
        self.reviews = balancing.reviews(owner.depth)
        check_start(source.x0)
        # Now, since an implicit layer iterates with gradients turned off.
        self.first = None if self.varies else self._first_stage()

    def begin(self, fuse: bool) -> tuple[Stage, State]:
        stage = self._first_stage() if self.first is None else self.first
        stage, state = _begun(self.source, stage, fuse)
        if self.source.state is not None:
            return stage, state
        # From zero duals, a penalty would first show in the second output. So they take a step.
        w: list[Any] = []
        for (B, _), eta, w_k in zip(stage.problem.composites, stage.steps.eta, state.w):
            if isinstance(w_k, Deferred):
                w.append(w_k.updated(None, w_k.anchor, w_k.anchor, 1.0))
            else:
                eta = per_sample(eta, w_k)
                w.append(eta * B(w_k * reciprocal(eta), reciprocal(eta)))
        return stage, state._replace(w=tuple(w))

    def follow(self, t: int, progress: Progress) -> Stage | None:
        stage, memory = progress.stage, progress.stage.memory
        assert isinstance(memory, Memory)
        if memory.upcoming:
            later = memory._replace(upcoming=memory.upcoming[1:])
            return stage._replace(steps=memory.upcoming[0], memory=later)
        changes = self.varies and t < self.source.length
        if t in self.reviews:
            seen = Seen(t, stage.problem, stage.scheme, stage.steps, progress.before, progress.last)
            balance = balancing.reviewed(memory.balance, seen, memory.norms, balancing.RULE)
            memory = memory._replace(balance=balance)
        elif not changes:
            return None
        scheme, problem = stage.scheme, stage.problem
        if changes:
            scheme, problem = self._arranged(self.source.problem(t, progress), memory.placement)
            check_successor(problem, stage.problem)
            lipschitz, norms = problem.constants(self.source.x0)
            memory = memory._replace(lipschitz=lipschitz, norms=norms)
        return self._stage(t, scheme, problem, memory)

    def reads(self, t: int) -> Detail:
        return "all" if t in self.reviews else self.source.reads()

    def _first_stage(self) -> Stage:
        given, (_, _, x0, state) = self.source.problem(0), self.source
        placement = choose_placement(given, x0) if self.scheme is None else None
        scheme, problem = self._arranged(given, placement)
        lipschitz, norms = problem.constants(x0)
        balance = balancing.first_balance(problem, x0, lipschitz, norms, state, balancing.RULE)
        memory = Memory(placement, len(given.composites), lipschitz, norms, balance)
        return self._stage(0, scheme, problem, memory)

    def _arranged(self, problem: Problem, placement: Placement | None) -> tuple[Scheme, Problem]:
        if self.scheme is not None:
            check_problem(problem, self.scheme)
            return self.scheme, problem
        assert placement is not None
        problem = rearranged(problem, placement, self.source.x0)
        if not self.varies:
            resolvents = [
                A.for_one_run(self.source.x0) if isinstance(A, Prox) else A
                for A in problem.resolvents
            ]
            problem = SettledProblem(resolvents, problem.composites, problem.fields)
        return scheme_for_rearranged(problem), problem

    def _stage(self, t: int, scheme: Scheme, problem: Problem, memory: Memory) -> Stage:
        """With the steps up to the next review, which cost no more to compute than one set."""
        stop = (
            t + 1 if self.varies else min([u for u in self.reviews if u > t] + [self.owner.depth])
        )
        steps, *upcoming = self.owner.balanced(
            scheme, memory.balance, memory.lipschitz, memory.norms, self.source.x0, range(t, stop)
        )
        return Stage(scheme, problem, steps, memory._replace(upcoming=upcoming))


def _begun(source: Source, stage: Stage, fuse: bool) -> tuple[Stage, State]:
    scheme, problem, steps, _ = stage
    return stage, initial_state(problem, scheme, steps, source.x0, source.state, fuse)


def run_schedule(problem: Problem, scheme: Scheme, schedule: Sequence[Steps], x0: Tensor) -> Tensor:
    """The output after one iteration for each entry of the schedule."""
    progress, _ = Unroller(Listed(Source(problem, 1, x0), scheme, schedule)).run(len(schedule))
    return progress.last.nodes[-1]
