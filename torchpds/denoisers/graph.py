"""The fused LASSO on graphs."""

from torch import Tensor

from .._support.checks import Scalar, floating, one_of, require
from .._support.tensors import keeping_dtype, tensor
from .._support.weights import Weight, WeightProperty
from ..core.plans import Source
from ..core.schedule import BALANCED, Fractions
from ..kernels.graphs.dual import Edges
from ..layer import UnrolledPDS, iterations_to_run, run_plan
from .base import Denoiser, built_iterations
from .edges import Graph, graph_of
from .graph_steps import graph_plan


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
            radius, curvature = (
                _by_edge(own.unless_overridden(given, x.dtype), own.name, graph, batch)
                for own, given in [(self.fusion, weight), (self.smoothing, None)]
            )
            b = x[None] if x.ndim == 2 else x[None, :, None]
            degrees = 1 + graph.at_nodes(graph.weight)[None, :, None]
            edges = Edges(
                graph.ends, radius, curvature, degrees.rsqrt() if self.normalise else None
            )
            plan = graph_plan(self.layer, b, graph, edges, self.backend == "auto")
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
