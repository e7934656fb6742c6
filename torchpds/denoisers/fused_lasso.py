"""The fused LASSO denoiser."""

from typing import Any

import torch
from torch import Tensor, nn

from .._checks import Scalar, count, keeping_dtype, nonnegative, one_of
from .._weights import Weight, zero_from
from ..layer import UnrolledPDS
from ..prox.chain import fused_lasso
from ..steps import from_fractions
from . import backends, fused
from .batch import GRAPHS, Batch, gather


class FusedLassoDenoiser(nn.Module):
    """K iterations towards argminₓ ½Σ weight·(x − b)² + Σ mu·|x| + Σ nu·|xᵢ₊₁ − xᵢ|.

    Signals run along the last axis, after any leading axes.

    Args:
        mu, nu: the penalties: numbers, or tensors that broadcast to d and to d − 1 positions.
        iterations: K.
        agents: how many agents share the points, on one node more. Point i is agent i mod n's.
        graph: "complete", "sequential" or "star".
        per_iteration: learn steps for each iteration, instead of one set.
        learn_penalties: learn mu and nu, starting from the given values.
        resolvent: "split" is the paper's splitting. "exact" gives each agent the exact prox
            instead; with one agent that is the minimiser itself, with no iterations or steps.
        backend: "auto", "torch", "numba" or "triton". The exact prox always runs on Numba.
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
        super().__init__()
        self.iterations, self.agents = count(iterations, "iterations"), count(agents, "agents")
        self.graph = one_of(graph, "graph", tuple(GRAPHS))
        self.resolvent = one_of(resolvent, "resolvent", ("split", "exact"))
        self.backend = one_of(backend, "backend", backends.BACKENDS)
        self.kappa = float(nonnegative(kappa, "kappa"))
        if (resolvent, backend) == ("exact", "triton"):
            raise ValueError('resolvent="exact" has no Triton kernel; use backend="auto".')
        self.sparsity = Weight(mu, "mu", learn_penalties)
        self.fusion = Weight(nu, "nu", learn_penalties)
        self.per_iteration, self.layer = per_iteration, None
        if resolvent == "split" or agents > 1:
            self.layer = UnrolledPDS(GRAPHS[graph](agents + 1, kappa), iterations, per_iteration)
            if resolvent == "exact":
                self.layer.reset_parameters(alpha=0.5, gamma=0.9, relaxation=0.99)
            else:  # long runs gain from a small γ and large ηₖ; the floor keeps the rate linear
                share = max(0.08 * (50 / iterations) ** (2 / 3), 0.025) * agents ** (2 / 3)
                self.layer.reset_parameters(gamma=min(share, 0.5))

    @property
    def mu(self) -> Scalar:
        """The sparsity penalty as it now stands."""
        return self.sparsity.current()

    @property
    def nu(self) -> Scalar:
        """The fusion penalty as it now stands."""
        return self.fusion.current()

    def configuration(self) -> dict[str, Any]:
        """The arguments that rebuild this module."""
        names = ("iterations", "agents", "graph", "per_iteration", "resolvent", "backend", "kappa")
        penalties = {"mu": self.sparsity.initial(), "nu": self.fusion.initial()}
        options = {name: getattr(self, name) for name in names}
        return penalties | options | {"learn_penalties": self.fusion.learn}

    def forward(
        self,
        b: Tensor,
        lengths: Any = None,
        weight: Scalar | None = None,
        mu: Scalar | None = None,
        nu: Scalar | None = None,
    ) -> Tensor:
        """Denoise b.

        Args:
            lengths: each signal's own length in a padded batch. The padding comes back as 0.
            weight: data weights. Under a weight of 0 a point is missing, and may be NaN.
            mu, nu: penalties to use instead of the module's own.
        """
        return keeping_dtype(self._denoise, b, "b", lengths, weight, mu, nu)

    def _batch(self, b: Tensor, lengths: Any, weight: Any, mu: Any, nu: Any) -> Batch:
        mu, nu = (
            self.sparsity.unless_overridden(mu, b.dtype),
            self.fusion.unless_overridden(nu, b.dtype),
        )
        return gather(b, weight, mu, nu, lengths)

    def _denoise(self, b: Tensor, lengths: Any, weight: Any, mu: Any, nu: Any) -> Tensor:
        batch = self._batch(b, lengths, weight, mu, nu)
        if b.shape[-1] == 0:
            return b.clone()
        if self.layer is None:
            return fused_lasso(*batch[:4]).reshape(b.shape)
        start, exact = None if weight is None else batch.start(), self.resolvent == "exact"
        backend = "torch" if exact else backends.choose(self.backend, b)
        if backend == "torch":
            x0 = batch.signal if start is None else start
            x = self.layer(batch.problem(self.agents, exact), x0).reshape(b.shape)
            return x if self.iterations > 1 else x + zero_from(batch.nu)  # nu acts from the second
        lipschitz, norms = batch.constants(self.agents)
        fractions = self.layer.fractions().to(b.device)
        gamma, eta, relaxation, _ = from_fractions(
            self.layer.scheme, fractions, lipschitz[:, None], norms[:, None]
        )
        shape = (*eta.shape[:2], 1)
        steps = torch.cat([gamma.expand(shape), relaxation.expand(shape), eta], 2).to(b.dtype)
        steps = steps.expand(-1, self.iterations, -1)
        return fused.run(batch, steps, start, self.graph, self.kappa, backend).reshape(b.shape)

    def __repr__(self) -> str:
        text = f"mu={self.sparsity}, nu={self.fusion}, resolvent={self.resolvent!r}"
        if self.layer is not None:
            text += (
                f", iterations={self.iterations}, agents={self.agents}, graph={self.graph!r}, "
                f"kappa={self.kappa:g}, per_iteration={self.per_iteration}, "
                f"backend={self.backend!r}"
            )
        return f"{type(self).__name__}({text})"
