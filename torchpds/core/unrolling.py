"""Runs iterations whose steps, and even whose problem, may differ."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.torch_internals import in_func_transform
from ..schemes import Scheme
from .checkpoints import Checkpointer
from .driver import check_successor, initial_state
from .iteration import Iterate, State, iterate, relocate
from .problem import Problem
from .steps import Steps


class Stage(NamedTuple):
    """What an iteration solves, and with which steps."""

    problem: Problem
    steps: Steps


class Progress(NamedTuple):
    """The latest iteration: its stage, the state that it started from, and what it computed."""

    stage: Stage
    before: State
    last: Iterate


class Record(NamedTuple):
    steps: Steps
    output: Tensor


def advance(
    scheme: Scheme, stage: Stage, state: State, moves: bool, previous: Problem | None
) -> tuple[State, Iterate]:
    """One iteration, after a relocation if the stage `moves` the steps or the problem."""
    first = None
    if moves:
        state, first = relocate(stage.problem, scheme, stage.steps, state, previous)
    return state, iterate(stage.problem, scheme, stage.steps, state, first)


def advance_state_only(
    scheme: Scheme, stage: Stage, state: State, moves: bool, previous: Problem | None, output: bool
) -> Iterate:
    """`advance`, with only the next state, and the last node if the `output` is needed."""
    budget = getattr(torch.autograd.graph, "region_activation_memory_budget", None)
    with budget(0.0) if budget and torch.compiler.is_compiling() else nullcontext():
        _, last = advance(scheme, stage, state, moves, previous)
    return Iterate(last.nodes[-1:] if output else (), (), last.state, ())


class CompiledIteration:
    """`advance_state_only`, compiled.

    Memory traffic sets its speed, so it returns little, and recomputes instead of saving.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.options, self.advance = options, torch.compile(advance_state_only, **options)

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return CompiledIteration, (self.options,)


class Unroller(NamedTuple):
    """A run from x0, or from `state`.

    `stage_at(t, x)` gives iteration t's stage from the last output, or None to keep the last one.
    With `keep`, it records each iteration's steps and output. All but the first and last
    iterations may be `compiled`, and then give their output only if something `reads_outputs`.
    """

    scheme: Scheme
    stage_at: Callable[[int, Tensor], Stage | None]
    x0: Tensor
    state: State | None = None
    keep: bool = False
    compiled: CompiledIteration | None = None
    reads_outputs: bool = True

    def run(self, iterations: int, checkpointed: bool = False) -> tuple[Progress, list[Record]]:
        """With checkpoints it keeps about √K states, and recomputes the rest going backward."""
        if not checkpointed or in_func_transform():  # which forbids checkpoints
            return self._run_span(None, range(iterations), iterations)
        span, kept = math.ceil(math.sqrt(iterations)), []
        progress: Progress | None = None
        checkpoint = Checkpointer(self.stage_at)
        for first in range(0, iterations, span):
            own = range(first, min(first + span, iterations))
            progress, more = checkpoint(self._run_span, _state_of, progress, own, iterations)
            kept += more
        assert progress is not None
        return progress, kept

    def _run_span(
        self, progress: Progress | None, span: range, iterations: int
    ) -> tuple[Progress, list[Record]]:
        kept = []
        for t in span:
            progress = self._begin() if progress is None else self._follow(t, progress, iterations)
            if self.keep:
                kept.append(Record(progress.stage.steps, progress.last.nodes[-1]))
        assert progress is not None
        return progress, kept

    def _begin(self) -> Progress:
        stage = self.stage_at(0, self.x0)
        assert stage is not None
        state = initial_state(stage.problem, self.scheme, stage.steps, self.x0, self.state)
        return Progress(stage, *advance(self.scheme, stage, state, False, None))

    def _follow(self, t: int, progress: Progress, iterations: int) -> Progress:
        output = progress.last.nodes[-1] if self.reads_outputs else self.x0
        new, old = self.stage_at(t, output), progress.stage
        stage, previous = old if new is None else new, None
        if stage.problem is not old.problem:
            check_successor(stage.problem, old.problem)
            previous = old.problem
        state = progress.last.state
        arguments = (self.scheme, stage, state, new is not None, previous)
        if self.compiled is None or t == iterations - 1:
            return Progress(stage, *advance(*arguments))
        return Progress(stage, state, self.compiled.advance(*arguments, self.reads_outputs))


def _state_of(result: tuple[Progress, list[Record]]) -> list[Tensor]:
    state = result[0].last.state
    return [*state.z, *state.w]


def stages_of(problem: Problem, schedule: Sequence[Steps]) -> Callable[[int, Tensor], Stage | None]:
    """One problem throughout. Past the schedule's end, its last steps stay."""
    return lambda t, x: Stage(problem, schedule[t]) if t < len(schedule) else None


def run_schedule(problem: Problem, scheme: Scheme, schedule: Sequence[Steps], x0: Tensor) -> Tensor:
    """The output after one iteration for each entry of the schedule."""
    progress, _ = Unroller(scheme, stages_of(problem, schedule), x0).run(len(schedule))
    return progress.last.nodes[-1]
