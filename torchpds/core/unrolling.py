"""Runs iterations whose steps, and even whose problem, may differ."""

import math
from contextlib import nullcontext
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from .._support.torch_internals import in_func_transform
from ..schemes import Scheme
from .checkpoints import Checkpointer
from .driver import check_successor
from .fusion import Deferred, deferred, terms_for
from .iteration import Iterate, State, iterate, relocate
from .problem import Problem
from .steps import Steps

Detail = Literal["state", "output", "all"]


class Stage(NamedTuple):
    """What an iteration solves, and how. `memory` is for whatever chooses the next stage."""

    scheme: Scheme
    problem: Problem
    steps: Steps
    memory: object = None


class Progress(NamedTuple):
    """The latest iteration: its stage, the state that it started from, and what it computed."""

    stage: Stage
    before: State
    last: Iterate


class Record(NamedTuple):
    steps: Steps
    output: Tensor


class Plan(Protocol):
    """Chooses the stage of each iteration. It keeps no state, so that checkpoints can ask again."""

    def begin(self, fuse: bool) -> tuple[Stage, State]:
        """The first stage, and the state that it starts from."""

    def follow(self, t: int, progress: Progress) -> Stage | None:
        """Iteration t's stage, or None to keep the last one."""

    def reads(self, t: int) -> Detail:
        """What `follow` needs of iteration t − 1."""


def advance(
    stage: Stage, state: State, moves: bool, previous: Problem | None, fuse: bool = False
) -> tuple[State, Iterate]:
    """One iteration, after a relocation if the stage `moves` the steps or the problem."""
    first = None
    if moves:
        state, first = relocate(stage.problem, stage.scheme, stage.steps, state, previous)
    w: list[Any] = list(state.w)
    for k, (B, L) in enumerate(stage.problem.composites):
        if isinstance(w_k := w[k], Deferred):
            w[k] = w_k if fuse else w_k.value()
        elif fuse and (terms := terms_for(B, L, state.z[0])) is not None:
            w[k] = deferred(w_k, terms, stage.steps.eta[k], state.z[0])
    state = State(state.z, tuple(w), state.gamma, state.eta)
    return state, iterate(stage.problem, stage.scheme, stage.steps, state, first)


def advance_state_only(
    stage: Stage, state: State, moves: bool, previous: Problem | None, output: bool
) -> Iterate:
    """`advance`, with only the next state, and the last node if the `output` is needed."""
    budget = getattr(torch.autograd.graph, "region_activation_memory_budget", None)
    with budget(0.0) if budget and torch.compiler.is_compiling() else nullcontext():
        _, last = advance(stage, state, moves, previous)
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
    """Runs a plan. With `keep`, it records each iteration's steps and output.

    An iteration may be `compiled`, unless it is the first, the last, or is read whole. To `fuse`
    is to give the kernel every composite that it can take. The last iteration's state and duals are
    then known only if it is to be `whole`.
    """

    plan: Plan
    keep: bool = False
    compiled: CompiledIteration | None = None
    fuse: bool = False
    whole: bool = True

    def run(self, iterations: int, checkpointed: bool = False) -> tuple[Progress, list[Record]]:
        """With checkpoints it keeps about √K states, and recomputes the rest going backward."""
        if not checkpointed or in_func_transform():  # which forbids checkpoints
            return self._run_span(None, range(iterations), iterations)
        span, kept = math.ceil(math.sqrt(iterations)), []
        progress: Progress | None = None
        checkpoint = Checkpointer(self.plan)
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
            fuse = self.fuse and not (self.whole and t == iterations - 1)
            progress = (
                self._begin(fuse)
                if progress is None
                else self._follow(t, progress, iterations, fuse)
            )
            if self.keep:
                kept.append(Record(progress.stage.steps, progress.last.nodes[-1]))
        assert progress is not None
        return progress, kept

    def _begin(self, fuse: bool) -> Progress:
        stage, state = self.plan.begin(fuse)
        return Progress(stage, *advance(stage, state, False, None, fuse))

    def _follow(self, t: int, progress: Progress, iterations: int, fuse: bool) -> Progress:
        state = progress.last.state
        if self.fuse and self.plan.reads(t) != "state":
            w: Any = tuple(w_k.protected() if isinstance(w_k, Deferred) else w_k for w_k in state.w)
            state = state._replace(w=w)
        new, old = self.plan.follow(t, progress), progress.stage
        stage, previous = old if new is None else new, None
        if stage.problem is not old.problem:
            check_successor(stage.problem, old.problem)
            previous = old.problem
        arguments = (state, new is not None, previous)
        if self.compiled is None or t == iterations - 1 or self.plan.reads(t + 1) == "all":
            return Progress(stage, *advance(stage, *arguments, fuse))
        output = self.keep or self.plan.reads(t + 1) == "output"
        last = self.compiled.advance(stage._replace(memory=None), *arguments, output)
        return Progress(stage, state, last)


def _state_of(result: tuple[Progress, list[Record]]) -> list[Tensor]:
    state = result[0].last.state
    return [*state.z, *(w for w in state.w if isinstance(w, Tensor))]
