"""The fused LASSO on graphs."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import fields
from .._support.checks import Scalar, floating, one_of, require
from .._support.tensors import keeping_dtype, tensor
from .._support.weights import Weight, WeightProperty
from ..core.duals import dual_for
from ..core.iteration import Dual, Position
from ..core.placement import scheme_for_rearranged
from ..core.plans import Source, with_first_step
from ..core.problem import Problem
from ..core.schedule import BALANCED, Fractions
from ..core.steps import Steps
from ..core.unrolling import Progress, Stage
from ..kernels.banded.functions import suits
from ..kernels.graphs.dual import EdgeDual, Edges, EdgeSteps, differences, divergence, scaled
from ..layer import UnrolledPDS, iterations_to_run, run_plan
from ..linear import Linear
from ..preconditioning.plan import schedule_of
from ..prox import Prox
from ..prox.lengths import length, shrink_length
from .base import Denoiser, built_iterations
from .edges import Graph, graph_of

# An edge's step is about SLOPE·weight/‖its difference in x‖, up to LONGEST. docs/graphs.md says why.
SLOPE, LONGEST = 1.3, 1.5
IDLE = 1e-12  # an edge whose step would be below this has no say in its nodes' steps


class GraphDenoiser(Denoiser):
    """K iterations towards argminᵤ ½‖u − x‖² + weight·Σ edge_weight·‖uᵢ − uⱼ‖₂.

    The sum runs over the edges, and one that is listed both ways counts once. Each call may bring
    another graph. No graph's output depends on the others in its batch.

    Args:
        weight: that of the norms.
        iterations: K. Setting the attribute later stops early, or runs on with the last steps.
        quadratic: adds ½·quadratic·Σ edge_weight·‖uᵢ − uⱼ‖₂².
        normalise: in both sums, divide uᵢ by the root of one plus its node's weighted degree.
            With `quadratic`, that is Elastic GNN's form (Liu et al., 2021).
        per_iteration: learn steps for each iteration, instead of one set.
        learn_penalties: learn the weight, and `quadratic` unless it is 0.
        backend: "auto" takes a fused kernel on the CPU, and "torch" never does.
    """

    layer: UnrolledPDS

    def __init__(
        self,
        weight: Scalar = 0.1,
        iterations: int = 20,
        quadratic: Scalar = 0.0,
        normalise: bool = False,
        per_iteration: bool = False,
        learn_penalties: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__(iterations)
        self.normalise, self.backend = normalise, one_of(backend, "backend", ("auto", "torch"))
        present = isinstance(quadratic, Tensor) or quadratic != 0
        self.fusion = Weight(weight, "weight", learn_penalties)
        self.smoothing = Weight(quadratic, "quadratic", learn_penalties and present)
        self.layer = UnrolledPDS(None, iterations, per_iteration)
        self.layer.start_from(self.starting_fractions(iterations))

    weight = WeightProperty("fusion")
    quadratic = WeightProperty("smoothing")

    def starting_fractions(self, iterations: int) -> list[Fractions]:
        return [BALANCED._replace(relaxation=0.97)]

    def configuration(self) -> dict[str, object]:
        """The arguments that rebuild this module."""
        return built_iterations(self) | {
            "weight": self.fusion.initial(),
            "quadratic": self.smoothing.initial(),
            "normalise": self.normalise,
            "per_iteration": self.layer.per_iteration,
            "learn_penalties": self.fusion.learn,
            "backend": self.backend,
        }

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        weight: Scalar | None = None,
        iterations: int | None = None,
    ) -> Tensor:
        """Denoise the features x, which are (nodes, channels), or (nodes,).

        Args:
            edge_index: (2, edges), as in PyTorch Geometric. Loops count for nothing.
            edge_weight: nonnegative, one for each column. Those of an edge's two directions are
                averaged, and repeats in one direction add up.
            batch: each node's graph, from 0.
            weight: to use instead of the module's own: a number, or with `batch` one a graph.
            iterations: how many to run instead of K.
        """
        if floating(x, "x", user=self).ndim not in (1, 2):
            raise ValueError(
                f"x must be (nodes, channels), not shape {tuple(x.shape)}; join a batch of graphs "
                "along the nodes."
            )

        def denoised(x: Tensor) -> Tensor:
            graph = graph_of(x, edge_index, edge_weight, batch)
            penalties = (
                _by_edge(own.unless_overridden(given, x.dtype), own.name, graph, batch)
                for own, given in [(self.fusion, weight), (self.smoothing, None)]
            )
            b = x[None] if x.ndim == 2 else x[None, :, None]
            plan = _plan(self, b, graph, Edges(graph.ends, *penalties))
            count = iterations_to_run(self.iterations, iterations)
            progress, _ = run_plan(self.layer, plan, Source(plan.problem, 1, b), count)
            return progress.last.nodes[-1].reshape(x.shape)

        return keeping_dtype(denoised, x, "x")

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(weight={self.fusion}, iterations={self.iterations}, "
            f"quadratic={self.smoothing}, normalise={self.normalise})"
        )


def _by_edge(value: Scalar, name: str, graph: Graph, batch: Tensor | None) -> Tensor:
    value = tensor(value, graph.weight)
    if value.numel() > 1:
        if batch is None or value.ndim > 1:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; give one number, or one for each graph "
                "together with batch. Weights for single edges go in edge_weight."
            )
        require((batch >= 0) & (batch < len(value)), f"{name} needs a value for each graph.")
        value = value[batch[graph.ends[0]]]
    return (value.flatten() * graph.weight)[None, :, None]


class _Differences(Linear):
    """Along each edge, of x times each node's `scale`."""

    def __init__(self, graph: Graph, scale: Tensor | None) -> None:
        super().__init__()
        self.graph, self.scale = graph, scale

    def multiply(self, x: Tensor) -> Tensor:
        return differences(scaled(x, self.scale), self.graph.ends)

    def transpose(self, y: Tensor) -> Tensor:
        return scaled(divergence(y, self.graph.ends, self.graph.nodes), self.scale)


class _Penalty(Prox):
    def __init__(self, edges: Edges) -> None:
        super().__init__()
        self.edges = edges

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink_length(v, step * self.edges.radius, [2]) / (1 + step * self.edges.curvature)

    def penalty(self, x: Tensor) -> Tensor:
        size = length(x, [2])
        return size * (self.edges.radius + self.edges.curvature * size / 2)

    def groups(self, x: Tensor) -> tuple[int, ...]:
        return (2,)


class _Plan(NamedTuple):
    """Two nodes, with a step for each edge, and Pock and Chambolle's for each node.

    Attributes:
        loads: each node's bound on L*EL, for the edges' `steps` E.
        schedule: the learned corrections, in one row or one for each iteration.
    """

    problem: Problem
    x0: Tensor
    edges: Edges
    steps: Tensor
    loads: Tensor
    schedule: Tensor
    fuse: bool

    def begin(self, fuse: bool) -> tuple[Stage, Position]:
        stage, x0 = self._stage(0), self.x0
        _, (eta,), relaxation, _ = stage.steps
        dual: Dual
        if fuse and self.fuse:
            zero = x0.new_zeros(1, eta.shape[1], x0.shape[2])
            dual = EdgeDual(self.edges, EdgeSteps.of(self.edges, eta, relaxation), x0, zero)
        else:
            dual = dual_for(self.problem.composites[0], eta, relaxation, x0, False)
        return stage, with_first_step(Position((x0,), (dual,), stage.steps, x0), x0)

    def follow(self, t: int, progress: Progress) -> Stage | None:
        return self._stage(t) if t < len(self.schedule) else None

    def reviews(self, t: int) -> bool:
        return False

    def _stage(self, t: int) -> Stage:
        alpha, relaxation, load, factor = self.schedule[t, :4].unbind()
        gamma = 1 / (1 + load * factor * self.loads)  # whose 1 is the data term's curvature
        steps = Steps(gamma, (factor * self.steps,), relaxation, alpha)
        return Stage(scheme_for_rearranged(self.problem), self.problem, steps)


def _plan(model: GraphDenoiser, b: Tensor, graph: Graph, edges: Edges) -> _Plan:
    scale, longest = None, LONGEST * (1 + edges.curvature / 4).sqrt()
    if model.normalise:
        degrees = (1 + graph.at_nodes(graph.weight))[None, :, None]
        scale = degrees.rsqrt()
        longest = longest * (2 / sum(1 / degrees[:, own] for own in graph.ends)) ** POWER
    edges, L = edges._replace(scale=scale), _Differences(graph, scale)
    size = length(L(b), [2])
    size = size + ((size == 0) & (edges.radius == 0))
    pull = SLOPE * edges.radius + edges.curvature * size
    steps = longest * pull / (pull + longest * size)
    loads = scaled(scaled(2 * graph.at_nodes(steps.flatten())[None, :, None], scale), scale)
    problem = Problem([], [(_Penalty(edges), L)], [fields.LeastSquares(b)])
    fuse = model.backend == "auto" and all(map(suits, (b, steps))) and bool(b.numel())
    steps = torch.where(steps < IDLE, 1, steps)
    return _Plan(problem, b, edges, steps, loads, schedule_of(model.layer, b, 1), fuse)


POWER = 0.5
