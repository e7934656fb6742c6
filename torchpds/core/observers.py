"""How a run shows its iterations to whoever watches its layer. Nothing is kept on the layer."""

import copy
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, tracing, transformed
from .iteration import Dual
from .problem import Problem
from .steps import Steps

Term = TypeVar("Term")


class Snapshot(NamedTuple):
    """One iteration.

    Attributes:
        x: the last node's value, by which gradients reach the iteration.
        output: gives the layer's output there.
        nodes: the values of the nodes that have the problem's resolvents, if they are known.
        duals: those of its composites, after their step, if they are known.
        before, after: the vectors of the state whose moves `duals` do not show.
    """

    problem: Problem
    steps: Steps
    x: Tensor
    output: Callable[[], Tensor]
    nodes: Sequence[Tensor]
    duals: Sequence[Dual]
    before: Sequence[Tensor]
    after: Sequence[Tensor]


class Excerpt(NamedTuple):
    """Some samples of a batch, and the middle of each, with at most `longest` points an axis."""

    samples: Tensor
    shape: torch.Size
    longest: Sequence[int]

    def of(self, value: Scalar) -> Tensor:
        """Of what broadcasts to the batch, or is a few entries shorter. It has no gradient."""
        v = torch.as_tensor(value).detach()
        v = v.index_select(0, self.samples) if v.shape[0] > 1 else v
        for axis, most in enumerate(self.longest, -len(self.longest)):
            spare = self.shape[axis] - most
            if spare > 0 and v.shape[axis] > spare:
                v = v.narrow(axis, spare // 2, v.shape[axis] - spare)
        return v


def excerpted(problem: Problem, x0: Tensor, excerpt: Excerpt) -> tuple[Problem, Tensor]:
    """Of a problem whose terms hold tensors that broadcast against x0, or times for each series."""

    def cut(name: str, value: Tensor) -> Tensor:
        by_sample = value.ndim == x0.ndim or name == "gaps"
        return excerpt.of(value) if by_sample else value.detach()

    def copied(term: Term) -> Term:
        if not isinstance(term, nn.Module):
            return term
        tensors = {
            id(value): cut(name.rpartition(".")[2], value)
            for name, value in (*term.named_parameters(), *term.named_buffers())
        }
        return copy.deepcopy(term, tensors)

    pairs = [(copied(B), copied(L)) for B, L in problem.composites]
    terms = map(copied, problem.resolvents), pairs, map(copied, problem.fields)
    return Problem(*terms), excerpt.of(x0)


class Observer(Protocol):
    """It serves one call, and raises nothing. Unless it is `attentive`, it only counts."""

    attentive: bool

    def see(self, t: int, snapshot: Snapshot) -> None:
        """Iteration t. A checkpoint may show it again."""

    def finish(self, output: Tensor, further: Iterator[Snapshot] | None = None) -> None:
        """`further` runs on past the last iteration."""

    def finish_kernel(
        self,
        output: Tensor,
        longest: Sequence[int],
        problem: Callable[[Excerpt], tuple[Problem, Tensor]],
    ) -> None:
        """A kernel shows no iteration, so it gives an excerpt's problem and x0 to run again."""


Watcher = Callable[[int, bool], Observer | None]
WATCHERS: weakref.WeakKeyDictionary[nn.Module, Watcher] = weakref.WeakKeyDictionary()


def observer_for(layer: nn.Module, iterations: int, varies: bool = False) -> Observer | None:
    """For a call that is about to run. `varies` says whether its problem changes as it goes."""
    if tracing() or not WATCHERS or transformed() or layer not in WATCHERS:
        return None
    return WATCHERS[layer](iterations, varies)
