"""The steps of `GraphDenoiser`: one for each edge, and Pock and Chambolle's for each node.

They depend only on an edge's neighbourhood, so graphs in one batch do not affect each other.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

from torch import Tensor

from .. import fields
from ..core.duals import dual_for
from ..core.iteration import Dual, Position
from ..core.placement import scheme_for_rearranged
from ..core.plans import with_first_step
from ..core.problem import Problem
from ..core.schedule import StepSchedule
from ..core.steps import Steps
from ..core.unrolling import Progress, Stage
from ..kernels.banded.functions import suits
from ..kernels.graphs.dual import (
    EdgeDual,
    Edges,
    EdgeSteps,
    differences,
    divergence,
    edge_lengths,
    scaled,
)
from ..linear import Linear
from ..preconditioning.plan import schedule_of
from ..preconditioning.rows import Sparse
from ..preconditioning.rule import Composite, Seen, reviewed
from ..prox import Ball, Prox
from ..prox.lengths import length, shrink_length
from .edges import Graph

# An edge's first step is about SLOPE·weight/‖its difference in x‖. It is at most LONGEST, over the
# root of a mean of its nodes' degrees unless the operator divides by those.
SLOPE, LONGEST = 1.3, 1.5
SHORTEST = 1e-12  # the step of an edge of no weight, which is too short to matter
FIRST_REVIEW = 20  # earlier ones cost more time than they save


class _Differences(Linear):
    def __init__(self, edges: Edges, nodes: int) -> None:
        super().__init__()
        self.edges, self.nodes = edges, nodes

    def multiply(self, x: Tensor) -> Tensor:
        return differences(scaled(x, self.edges.scale), self.edges.ends)

    def transpose(self, y: Tensor) -> Tensor:
        return scaled(divergence(y, self.edges.ends, self.nodes), self.edges.scale)


class _Sums(_Differences):
    def multiply(self, x: Tensor) -> Tensor:
        x, ends = scaled(x, self.edges.scale), self.edges.ends
        return x.index_select(1, ends[0]) + x.index_select(1, ends[1])


class EdgeNorm(Prox):
    def __init__(self, edges: Edges) -> None:
        super().__init__()
        self.edges = edges

    def resolve(self, v: Tensor, step: Tensor | float) -> Tensor:
        return shrink_length(v, step * self.edges.radius, [2]) / (1 + step * self.edges.curvature)

    def penalty(self, x: Tensor) -> Tensor:
        size = length(x, [2])
        return size * (self.edges.radius + self.edges.curvature * size / 2)

    def dual_ball(self, x: Tensor) -> Ball:
        """A quadratic term takes a subgradient beyond it, but only from its boundary."""
        return Ball(self.edges.radius, (2,))

    def groups(self, x: Tensor) -> tuple[int, ...]:
        return (2,)


class _Review(NamedTuple):
    """The edges' steps, and x and the subgradient when those were set."""

    steps: Tensor
    x: Tensor
    dual: Tensor


class GraphPlan(NamedTuple):
    """Algorithm 1 on two nodes, with the data term in x's inner product.

    Attributes:
        first: the edges' steps before any review.
        schedule: the learned corrections, in one row or one for each iteration.
        dates: the iterations that a review comes before.
    """

    problem: Problem
    x0: Tensor
    graph: Graph
    edges: Edges
    first: Tensor
    schedule: Tensor
    dates: Sequence[int]
    fuse: bool

    def begin(self, fuse: bool) -> tuple[Stage, Position]:
        x0 = self.x0
        stage = self._stage(0, _Review(self.first, x0, x0.new_zeros(())))
        _, (eta,), relaxation, _ = stage.steps
        dual: Dual
        if fuse and self.fuse:
            zero = x0.new_zeros(1, self.first.shape[1], x0.shape[2])
            dual = EdgeDual(self.edges, EdgeSteps.of(self.edges, eta, relaxation), x0, zero)
        else:
            dual = dual_for(self.problem.composites[0], eta, relaxation, x0, False)
        return stage, with_first_step(Position((x0,), (dual,), stage.steps, x0), x0)

    def follow(self, t: int, progress: Progress) -> Stage | None:
        then = cast(_Review, progress.stage.memory)
        if t not in self.dates:
            return self._stage(t, then) if t < len(self.schedule) else None
        x, dual = progress.last.nodes[-1], progress.last.after.duals[0].subgradient()
        (B, _), sums = self.problem.composites[0], _Sums(self.edges, self.graph.nodes)
        size = sums(x.detach().abs())  # which bounds the rounding of the differences
        rows, seen = Composite(B, Sparse(sums), dual, (2,)), Seen(size, then.dual)
        steps = reviewed(rows, then.steps, self.first, seen, Seen(size, dual), x - then.x)
        return self._stage(t, _Review(steps, x, dual))

    def reviews(self, t: int) -> bool:
        return t in self.dates

    def _stage(self, t: int, review: _Review) -> Stage:
        row = self.schedule[min(t, len(self.schedule) - 1)]
        alpha, relaxation, load, factor = row[:4].unbind()
        eta, scale = factor * review.steps, self.edges.scale
        bound = 2 * self.graph.at_nodes(eta.flatten())[None, :, None]
        gamma = 1 / (1 + load * scaled(scaled(bound, scale), scale))
        steps = Steps(gamma, (eta,), relaxation, alpha)
        return Stage(scheme_for_rearranged(self.problem), self.problem, steps, review)


def graph_plan(owner: StepSchedule, b: Tensor, graph: Graph, edges: Edges, fuse: bool) -> GraphPlan:
    """For the data b, which are (1, nodes, channels)."""
    L = _Differences(edges, graph.nodes)
    fuse = fuse and all(map(suits, (b, *edges[:3]))) and bool(b.numel())
    size = edge_lengths(scaled(b, edges.scale), edges.ends)[0] if fuse else length(L(b), [2])
    size = size + ((size == 0) & (edges.radius == 0))
    pull = SLOPE * edges.radius + edges.curvature * size
    longest: Tensor | float = LONGEST
    if edges.scale is None:
        # An edge counts by its share of the longest step, so one of no weight does not.
        shares = (pull / (pull + size / 10)).flatten()
        inverses = 1 / graph.at_nodes(shares).clamp_min(1)[None, :, None]
        longest = LONGEST * (2 * _Sums(edges, graph.nodes)(inverses)).sqrt()
    first = (longest * pull / (pull + longest * size)).clamp_min(SHORTEST)
    dates, t = [], FIRST_REVIEW
    while t < owner.depth:
        dates.append(t)
        t += max(4, t // 10)
    problem = Problem([], [(EdgeNorm(edges), L)], [fields.LeastSquares(b)])
    return GraphPlan(problem, b, graph, edges, first, schedule_of(owner, b, 1), dates, fuse)
