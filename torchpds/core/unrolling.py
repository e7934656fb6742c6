"""Runs iterations whose steps, and even whose problem, may differ."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._support.torch_internals import in_func_transform
from ..schemes import Scheme
from .checkpoints import Checkpointer
from .duals import dual_for
from .iteration import (
    Inverse,
    Iteration,
    PaperDual,
    Position,
    followed,
    iterate,
    position_of,
    relocate,
)
from .observers import Observer, Snapshot
from .problem import Problem
from .steps import Steps
from .validation import check_successor


class Stage(NamedTuple):
    """What an iteration solves, and how.

    Attributes:
        memory: for whatever chooses the next stage.
        inverse: that of x's inner product, if it has one of its own.
        answer: gives the output, if that is not the last node's value.
    """

    scheme: Scheme
    problem: Problem
    steps: Steps
    memory: object = None
    inverse: Inverse | None = None
    answer: Callable[[Iteration], Tensor] | None = None

    def iterate(self, position: Position, output: bool = True) -> Iteration:
        """One iteration. With `output`, the answer stands in for the last node."""
        last = iterate(self.problem, self.scheme, position, self.inverse)
        if self.answer is None or not output:
            return last
        return last._replace(nodes=(*last.nodes[:-1], self.answer(last)))


class Progress(NamedTuple):
    """The latest iteration, and its stage."""

    stage: Stage
    last: Iteration

    def snapshot(self) -> Snapshot:
        stage, (before, nodes, after) = self

        def output() -> Tensor:
            return nodes[-1] if stage.answer is None else stage.answer(self.last)

        own = nodes[len(nodes) - len(stage.problem.resolvents) :]
        return Snapshot(
            stage.problem, stage.steps, nodes[-1], output, own, after.duals, before.z, after.z
        )


class Record(NamedTuple):
    steps: Steps
    output: Tensor


class Plan(Protocol):
    """Chooses the stage of each iteration. It keeps no state, so that checkpoints can ask again."""

    def begin(self, fuse: bool) -> tuple[Stage, Position]:
        """The first stage, and where it starts."""

    def follow(self, t: int, progress: Progress) -> Stage | None:
        """Iteration t's stage, or None to keep the last one."""

    def reviews(self, t: int) -> bool:
        """Whether `follow` needs all of iteration t − 1, and not just its output."""


def moved(position: Position, previous: Problem | None, stage: Stage, fuse: bool) -> Position:
    """The same point and duals under the stage's steps, and its terms if they follow others."""
    scheme, problem, steps = stage[:3]
    if previous is None:
        return relocate(problem, scheme, position, steps)
    check_successor(problem, previous)
    z, duals, _, x = relocate(previous, scheme, position, steps)
    assert x is not None
    duals = tuple(
        dual_for(pair, eta, steps.relaxation, x, fuse, dual)
        for pair, eta, dual in zip(problem.composites, steps.eta, duals)
    )
    old, new = (
        p.resolvents[0] if len(p.resolvents) == scheme.nodes else None for p in (previous, problem)
    )
    return Position(z, duals, steps, x if old is new else None)


def _compilable(
    stage: Stage, position: Position, moves: bool, previous: Problem | None, output: bool
) -> tuple[tuple[Tensor, ...], Position]:
    """An iteration that returns only z and w, and the last node if the `output` is needed."""
    budget = getattr(torch.autograd.graph, "region_activation_memory_budget", None)
    with budget(0.0) if budget and torch.compiler.is_compiling() else nullcontext():
        position = moved(position, previous, stage, False) if moves else position
        _, nodes, (z, duals, steps, _) = stage.iterate(position, output)
        after = position_of(stage.problem, steps, z, [dual.w() for dual in duals])
    return nodes[-1:] if output else (), after


class CompiledIteration:
    """Memory traffic sets its speed, so it returns little, and recomputes instead of saving."""

    def __init__(self, options: dict[str, object]) -> None:
        self.options = options
        self.advance = torch.compile(_compilable, **options)  # type: ignore[call-overload]

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return CompiledIteration, (self.options,)


class Unroller(NamedTuple):
    """Runs a plan.

    Attributes:
        keep: whether to record each iteration's steps and output.
        compiled: runs every iteration but the first, the last, and those that are read whole.
        fuse: whether the kernel gets the composites that it can take.
        live: whether the plan calls a user's function, which may change a term in place.
        observer: sees each iteration that is not compiled.
    """

    plan: Plan
    keep: bool = False
    compiled: CompiledIteration | None = None
    fuse: bool = False
    live: bool = False
    observer: Observer | None = None

    def run(self, iterations: int, checkpointed: bool = False) -> tuple[Progress, list[Record]]:
        """With checkpoints it keeps about √K positions, and recomputes the rest going backward."""
        if not checkpointed or in_func_transform():  # which forbids checkpoints
            return self._run_span(None, range(iterations), iterations)
        span, kept = math.ceil(math.sqrt(iterations)), []
        progress: Progress | None = None
        checkpoint = Checkpointer(self.plan)
        for first in range(0, iterations, span):
            own = range(first, min(first + span, iterations))
            progress, more = checkpoint(self._run_span, _evidence, progress, own, iterations)
            kept += more
        assert progress is not None
        return progress, kept

    def further(self, progress: Progress, done: int) -> Iterator[Snapshot]:
        """The iterations that would follow."""
        plain = self._replace(compiled=None, observer=None)
        for t in itertools.count(done):
            progress = plain.advance(t, progress, False)
            yield progress.snapshot()

    def _run_span(
        self, progress: Progress | None, span: range, iterations: int
    ) -> tuple[Progress, list[Record]]:
        kept = []
        for t in span:
            progress = self.advance(t, progress, t == iterations - 1)
            if self.keep:
                kept.append(Record(progress.stage.steps, progress.last.nodes[-1]))
        assert progress is not None
        return progress, kept

    def advance(self, t: int, progress: Progress | None, final: bool) -> Progress:
        output = final or self.keep or self.live
        if progress is None:
            stage, position = self.plan.begin(self.fuse)
        else:
            stage, position = progress.stage, progress.last.after
            if self.live:
                position = position._replace(duals=tuple(d.protected() for d in position.duals))
            new, previous = self.plan.follow(t, progress), None
            if new is not None:
                previous = stage.problem if self.live or new.problem is not stage.problem else None
                stage = new
            if self.compiled is not None and not final and not self.plan.reviews(t + 1):
                arguments = position, new is not None, previous, output
                nodes, after = self.compiled.advance(stage._replace(memory=None), *arguments)
                return Progress(stage, Iteration(position, nodes, after))
            position = position if new is None else moved(position, previous, stage, self.fuse)
        before, nodes, after = stage.iterate(position, output)
        after = after if final else followed(stage.problem, stage.scheme, after)
        progress = Progress(stage, Iteration(before, nodes, after))
        if self.observer is not None:
            self.observer.see(t, progress.snapshot())
        return progress


def _evidence(result: tuple[Progress, list[Record]]) -> list[Tensor]:
    z, duals, *_ = result[0].last.after
    return [*z, *(dual.s for dual in duals if isinstance(dual, PaperDual))]
