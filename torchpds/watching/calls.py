"""Observes one call of one layer. It keeps numbers and small copies, and no part of a graph."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from .._support.once import one_call
from .._support.terms import all_parts
from ..core.observers import Excerpt, Snapshot
from ..core.problem import Problem, terms_of
from ..layer import UnrolledPDS, observed_again
from .gallery import Gallery
from .readings import Reading, parts_of, read, size

MOST_READINGS, MOST_LATER = 12, 3  # of the iterations up to K, and of those past it
FEWEST_FURTHER, MOST_FURTHER = 15, 30  # iterations past K
MOST_SAMPLES, MOST_ENTRIES = 4, 20_000  # of an excerpt, which has at least one sample


class Step(Protocol):
    """The training step that a call belongs to."""

    def note_output(self, output: Tensor) -> None: ...

    def note_terms(self, terms: Sequence[nn.Module]) -> None: ...

    def aside(self) -> AbstractContextManager[None]:
        """Inside, the model and the random generators stay as they are, and errors only warn."""

    def guarded(self) -> AbstractContextManager[None]:
        """Inside, errors only warn."""


@dataclass
class Counted:
    """A call in a step that is not logged."""

    step: Step
    attentive = False

    def see(self, t: int, snapshot: Snapshot) -> None:
        pass

    def finish(self, output: Tensor, further: Iterator[Snapshot] | None = None) -> None:
        self.step.note_output(output)

    def finish_kernel(self, output: Tensor, *others: object) -> None:
        self.step.note_output(output)


@dataclass
class Call:
    """Iterations count from 1 here.

    Attributes:
        varies: whether the problem changes from one iteration to the next.
        later: readings past K.
        gradients: the length of the gradient that reaches each iteration's x.
        drift: how far running on moves the output, as a share of its size.
        broken: the first iteration whose x is not finite.
    """

    step: Step
    layer: UnrolledPDS | None
    iterations: int
    varies: bool
    gallery: Gallery
    readings: list[Reading] = field(default_factory=list)
    later: list[Reading] = field(default_factory=list)
    gradients: dict[int, float] = field(default_factory=dict)
    drift: float | None = None
    broken: int | None = None
    has_fields: bool = False
    attentive = True
    _seen: int = 0
    _scale: float = 0.0
    _again: Callable[[Tensor | None], None] | None = None
    _gradient: Tensor | None = None

    def see(self, t: int, snapshot: Snapshot) -> None:
        if t < self._seen:
            return
        self._seen = t + 1
        with self.step.guarded(), torch.no_grad(), one_call():
            if snapshot.x.requires_grad:
                snapshot.x.register_hook(functools.partial(_note, self.gradients, t + 1))
            if self.broken is None and not math.isfinite(size(snapshot.x)):
                self.broken = t + 1
            if t == 0 or self.varies:
                self.has_fields = bool(snapshot.problem.fields)
                terms = (part for term in terms_of(snapshot.problem) for part in all_parts(term))
                self.step.note_terms([part for part in terms if isinstance(part, nn.Module)])
            if t in _spread(self.iterations, MOST_READINGS):
                self.readings.append(self._read(t, snapshot, True))

    def finish(self, output: Tensor, further: Iterator[Snapshot] | None = None) -> None:
        self.step.note_output(output)
        self._seen = self.iterations
        if self.broken is None and not output.isfinite().all():
            self.broken = self.iterations
        if further is None or self.broken is not None:
            return
        count = min(max(self.iterations, FEWEST_FURTHER), MOST_FURTHER)
        with self.step.aside(), torch.no_grad(), one_call():
            for k, snapshot in enumerate(itertools.islice(further, count)):
                if k in _spread(count, MOST_LATER):
                    self.later.append(self._read(self.iterations + k, snapshot, False))
            end = snapshot.output()
            self.drift = size(end - output) / (max(size(end), size(output)) or 1)

    def finish_kernel(
        self,
        output: Tensor,
        longest: Sequence[int],
        problem: Callable[[Excerpt], tuple[Problem, Tensor]],
    ) -> None:
        self.step.note_output(output)
        with self.step.guarded(), torch.no_grad():
            excerpt = _excerpt(output, longest)
            if self.layer is None:  # a direct solver
                self.gallery.add_iterate(1, excerpt.of(output))
                self.broken = None if output.isfinite().all() else 1
                return
            self._again = functools.partial(self._run_again, *problem(excerpt))
            if output.requires_grad:
                output.register_hook(lambda g: setattr(self, "_gradient", excerpt.of(g).clone()))

    def settle(self) -> None:
        """After the backward pass, if there is one. Residuals become relative to the size of x."""
        again, self._again = self._again, None
        if again is not None:
            with self.step.aside():
                again(self._gradient)
        for own in (self.readings, self.later):
            own[:] = [each._replace(residual=each.residual / (self._scale or 1)) for each in own]

    def _run_again(self, problem: Problem, x0: Tensor, gradient: Tensor | None) -> None:
        assert self.layer is not None
        with torch.set_grad_enabled(gradient is not None):
            x = observed_again(x0.requires_grad_(), self.layer, problem, self.iterations, self)
        if gradient is not None:
            torch.autograd.grad(x, x0, gradient.reshape(x.shape).to(x.dtype))

    def _read(self, t: int, snapshot: Snapshot, shown: bool) -> Reading:
        x = snapshot.output().detach()
        parts = parts_of(snapshot, x)
        self._scale = max(self._scale, size(x), *map(size, snapshot.before[:1]))
        if shown:
            self.gallery.add(t + 1, x, parts, self.varies or t + 1 == self.iterations)
        return read(t, snapshot, x, parts)


def _note(gradients: dict[int, float], iteration: int, gradient: Tensor | None) -> None:
    if gradient is not None:
        gradients[iteration] = size(gradient.detach())


@functools.lru_cache(64)
def _spread(count: int, most: int) -> frozenset[int]:
    """Indices from the first to the last, which lie closer at the start."""
    if count <= most:
        return frozenset(range(count))
    return frozenset(np.round(np.linspace(0, 1, most) ** 1.3 * (count - 1)).astype(int).tolist())


def _excerpt(output: Tensor, longest: Sequence[int]) -> Excerpt:
    """Of the first samples, unless some are not finite."""
    kept = [min(n, most) for n, most in zip(output.shape[::-1], longest[::-1])]
    entries = math.prod(output.shape[1 : output.ndim - len(longest)]) * math.prod(kept)
    count = max(1, min(MOST_SAMPLES, MOST_ENTRIES // entries))
    broken = ~output.isfinite().flatten(1).all(1)
    if broken.any():
        return Excerpt(broken.nonzero()[:1, 0], output.shape, ())
    return Excerpt(
        torch.arange(min(count, len(output)), device=output.device), output.shape, longest
    )
