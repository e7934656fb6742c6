"""The fused LASSO denoiser."""

import functools

from torch import Tensor

from .._support.checks import Scalar, count, floating, nonnegative, one_of
from .._support.tensors import keeping_dtype
from .._support.weights import Weight, WeightProperty, zero_from
from ..core.observers import Excerpt, observer_for
from ..core.problem import Problem
from ..core.schedule import Fractions
from ..kernels import backends
from ..layer import UnrolledPDS, iterations_to_run
from ..linear.differences import difference_norm
from ..prox.chain import fused_lasso
from . import fused
from .base import Denoiser, built_iterations, weight_for
from .batch import GRAPHS, Batch, Lengths, gather

_KERNELS = {1: "one agent", 2: "several agents"}
WATCHED_POINTS = 2048


class FusedLassoDenoiser(Denoiser):
    """K iterations towards argminₓ ½Σ weight·(x − b)² + Σ mu·|x| + Σ nu·|xᵢ₊₁ − xᵢ|.

    Signals run along the last axis, after any leading axes.

    Args:
        mu, nu: the penalties: numbers, or tensors that broadcast to d and to d − 1 positions.
        iterations: K. Setting the attribute later stops early, or runs on with the last steps.
        agents: how many agents share the points, on one node more. Point i is agent i mod n's.
        graph: "complete", "sequential" or "star".
        per_iteration: learn steps for each iteration, instead of one set.
        learn_penalties: learn mu and nu, starting from the given values.
        resolvent: "split" is the paper's splitting. "exact" gives each agent the exact prox
            instead; with one agent that is the minimiser itself, with no iterations or steps.
        backend: "auto", "torch", "numba" or "triton".
        kappa: the scheme's κ.
    """

    def __init__(
        self,
        mu: Scalar = 0.01,
        nu: Scalar = 5.0,
        iterations: int = 50,
        agents: int = 1,
        graph: str = "complete",
        per_iteration: bool = False,
        learn_penalties: bool = True,
        resolvent: str = "split",
        backend: str = "auto",
        kappa: float = 0.0,
    ) -> None:
        super().__init__(iterations)
        self.agents = count(agents, "agents")
        self.graph = one_of(graph, "graph", tuple(GRAPHS))
        self.resolvent = one_of(resolvent, "resolvent", ("split", "exact"))
        self.backend = one_of(backend, "backend", backends.BACKENDS)
        self.kappa = float(nonnegative(kappa, "kappa"))
        self.sparsity = Weight(mu, "mu", learn_penalties)
        self.fusion = Weight(nu, "nu", learn_penalties)
        self.per_iteration, self.layer = per_iteration, None
        if resolvent == "split" or agents > 1:
            self.layer = UnrolledPDS(GRAPHS[graph](agents + 1, kappa), iterations, per_iteration)
            self.layer.start_from(self.starting_fractions(iterations))

    mu = WeightProperty("sparsity")
    nu = WeightProperty("fusion")

    def starting_fractions(self, iterations: int) -> list[Fractions]:
        if self.resolvent == "exact":
            return [Fractions(alpha=0.5, gamma=0.9, relaxation=0.99)]
        # Long runs gain from a small γ and large ηₖ; the floor keeps the rate linear.
        share = max(0.08 * (50 / iterations) ** (2 / 3), 0.025) * self.agents ** (2 / 3)
        return [Fractions(gamma=min(share, 0.5))]

    def configuration(self) -> dict[str, object]:
        """The arguments that rebuild this module."""
        names = ("agents", "graph", "per_iteration", "resolvent", "backend", "kappa")
        penalties = {"mu": self.sparsity.initial(), "nu": self.fusion.initial()}
        options = {name: getattr(self, name) for name in names} | built_iterations(self)
        return penalties | options | {"learn_penalties": self.fusion.learn}

    def forward(
        self,
        b: Tensor,
        lengths: Lengths = None,
        weight: Scalar | None = None,
        mu: Scalar | None = None,
        nu: Scalar | None = None,
        iterations: int | None = None,
    ) -> Tensor:
        """Denoise b.

        Args:
            lengths: each signal's own length in a padded batch. The padding comes back as 0.
            weight: data weights. Under a weight of 0 a point is missing, and may be NaN.
            mu, nu: penalties to use instead of the module's own.
            iterations: how many to run instead of K.
        """
        return keeping_dtype(
            self._denoise, floating(b, "b", user=self), "b", lengths, weight, mu, nu, iterations
        )

    def _denoise(
        self,
        b: Tensor,
        lengths: Lengths,
        weight: Scalar | None,
        mu: Scalar | None,
        nu: Scalar | None,
        iterations: int | None,
    ) -> Tensor:
        iterations, backend = iterations_to_run(self.iterations, iterations), "torch"
        if self.resolvent == "split":
            backend = backends.choose(self.backend, b, _KERNELS[min(self.agents, 2)])
        mu, nu = weight_for(self.sparsity, mu, b, backend), weight_for(self.fusion, nu, b, backend)
        batch = gather(b, weight, mu, nu, lengths)
        if b.shape[-1] == 0:
            return b.clone()
        start = None if weight is None else batch.start()
        if self.layer is None:
            x = fused_lasso(batch.signal, batch.weight, batch.mu, batch.nu, self.backend)
            self._show(x, batch, iterations)
        elif backend == "torch":
            problem = batch.problem(
                self.agents, self.backend if self.resolvent == "exact" else None
            )
            x = self.layer(problem, batch.signal if start is None else start, iterations)
            x = x if iterations > 1 else x + zero_from(batch.nu)  # nu acts from the second
        else:
            norm = difference_norm(b.shape[-1], b)
            uniform = weight is None and lengths is None and isinstance(norm, float)
            if uniform and self.agents <= b.shape[-1]:
                steps = self.layer.unit_kernel_steps(b, iterations, float(norm), backend)
            else:
                steps = self.layer.kernel_steps(b, iterations, *batch.constants(self.agents))
            x = fused.run(batch, steps, start, self.graph, self.kappa, backend)
            self._show(x, batch, iterations)
        return x if b.ndim == 2 else x.reshape(b.shape)

    def _show(self, x: Tensor, batch: Batch, iterations: int) -> None:
        def problem(excerpt: Excerpt) -> tuple[Problem, Tensor]:
            signal, weight, mu, nu = map(excerpt.of, batch[:4])
            part = Batch(signal, weight, mu, nu, None)  # in which padding has no weight
            return part.problem(self.agents), part.start()

        if (observer := observer_for(self.layer or self, iterations)) is not None:
            observer.finish_kernel(x, [WATCHED_POINTS], problem)

    def __repr__(self) -> str:
        text = f"mu={self.sparsity}, nu={self.fusion}, resolvent={self.resolvent!r}"
        if self.layer is not None:
            text += (
                f", iterations={self.iterations}, agents={self.agents}, graph={self.graph!r}, "
                f"kappa={self.kappa:g}, per_iteration={self.per_iteration}, "
                f"backend={self.backend!r}"
            )
        return f"{type(self).__name__}({text})"


def _trial(agents: int, signals: Tensor, backend: str) -> list[Tensor]:
    module = FusedLassoDenoiser(0.05, 0.3, 3, agents, backend=backend)
    return backends.with_gradients(module, signals)


backends.TRIALS |= {name: functools.partial(_trial, agents) for agents, name in _KERNELS.items()}
