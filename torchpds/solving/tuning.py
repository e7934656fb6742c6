"""Steps for `solve`, balanced for each sample while it runs."""

import torch
from torch import Tensor

from .._support.tensors import in_float64, real_rows
from ..core.iteration import Iterate, State
from ..core.problem import Problem
from ..core.steps import Steps, from_fractions, unpack
from ..schemes import Scheme
from .metric import column, length

ALPHA, RELAXATION, ETA = 0.05, 0.9, 0.99
# Steps change only after these iterations, so the theorem for constant steps covers the tail.
REVIEWS = frozenset(round(10 * 1.5**k) for k in range(20))


class Tuner:
    """Trades γ against η, so that primal and dual variables travel equally far in the metric.

    The rule is that of PDLP's primal weight (Applegate et al., 2021).
    """

    def __init__(self, scheme: Scheme, problem: Problem, x0: Tensor, state: State | None) -> None:
        lipschitz, norms = problem.constants(x0)
        self.scheme, self.lipschitz, self.norms, self.x0 = scheme, lipschitz, norms, x0
        # With little room at α = 0, a small α leaves tiny steps.
        probe = (
            lipschitz.new_ones(1, min(scheme.fields, 1)),
            norms.new_ones(1, min(scheme.composites, 1)),
        )
        small, half = (
            from_fractions(scheme, norms.new_tensor([[a, 0.5, 0.5, 0.5]]), *probe)
            for a in (ALPHA, 0.5)
        )
        roomy = (3 * small.gamma > half.gamma).all() and (3 * small.eta > half.eta).all()
        self.alpha = ALPHA if roomy else 0.5
        self.range = (1e-30, 20.0) if lipschitz.shape[1] else (1e-15, 1e15)
        self.odds = lipschitz.new_full((len(x0), 1), 0.3)  # of γ's fraction of its range
        self.seen: tuple[Tensor, Tensor] | None = None
        if isinstance(state, State) and state.gamma is not None:
            ratio = column(state.gamma, lipschitz) / column(self.steps().gamma, lipschitz)
            if len(ratio) in (1, len(x0)):
                self.odds = self._scaled(ratio)

    def steps(self) -> Steps:
        shares = [self.alpha, 0.0, RELAXATION, *[ETA] * self.norms.shape[1]]
        fractions = self.odds.new_tensor(shares).repeat(len(self.odds), 1)
        fractions[:, 1:2] = self.odds / (1 + self.odds)
        constants = self.lipschitz[:, None], self.norms[:, None]
        return unpack(from_fractions(self.scheme, fractions[:, None], *constants), self.x0)[0]

    def _scaled(self, factor: Tensor) -> Tensor:
        """The odds at which γ is `factor` times larger, or as near as the range allows."""
        if not self.lipschitz.shape[1]:
            return (self.odds * factor).clamp(*self.range)
        fraction = (factor * self.odds / (1 + self.odds)).clamp_max(1)
        return (fraction / (1 - fraction)).clamp(*self.range)

    def adapt(self, state: State, last: Iterate, running: Tensor) -> Tensor:
        """Review the iteration from `state`. Returns the samples whose steps changed."""
        x, c = last.nodes[0], self.scheme.rows.c
        primal = torch.cat([real_rows(c_j * x) for c_j in c], 1)
        tension = torch.cat([real_rows(z) for z in state.z], 1) - primal
        gamma = column(state.gamma, x)
        dual = torch.cat([tension / gamma, *(real_rows(s) for s in last.duals)], 1)
        scales = [
            (gamma / column(eta, x)).sqrt().expand_as(real_rows(s))
            for eta, s in zip(state.eta, last.duals)
        ]
        seen, self.seen = self.seen, (primal, dual)
        if seen is None:
            return torch.zeros_like(running)
        weights = torch.cat([gamma.expand_as(tension), *scales], 1)
        balance = length(primal - seen[0]) / length(weights * (dual - seen[1]))
        factor = in_float64(balance, x).sqrt().nan_to_num(1).clamp(1 / 30, 30)
        odds = (self.odds * factor).clamp(*self.range)
        changed = running.to(odds.device) & ((odds / self.odds).log().abs() > 0.3)
        self.odds = torch.where(changed, odds, self.odds)
        return changed.to(x.device)
