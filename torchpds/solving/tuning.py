"""Steps for `solve`, by the layers' balancing rule."""

import torch
from torch import Tensor

from ..core.balancing import Rule, Seen, balanced_steps, first_balance, reviewed, reviews
from ..core.iteration import Iterate, State
from ..core.problem import Problem
from ..core.steps import Steps, unpack
from ..schemes import Scheme

FRACTIONS = (0.05, 0.5, 0.9, 0.99)  # of α, γ, λ and η
# Acceleration jumps about, and starts afresh at each change. So the rule follows no trend.
RULE = Rule(
    reach=30.0, curvature=1.0, gain=0.6, focus=0.0, lead=0.0, late=0.0, most=10.0, rest=1e-14
)
WORTH_A_RESTART = 0.3  # a change of a step's logarithm
# Steps change only after these iterations, so the theorem for constant steps covers the tail.
REVIEWS = frozenset(reviews(30_000, first=10))


class Tuner:
    def __init__(self, scheme: Scheme, problem: Problem, x0: Tensor, state: State | None) -> None:
        self.scheme, self.x0, (self.lipschitz, self.norms) = scheme, x0, problem.constants(x0)
        self.problem = problem
        self.balance = first_balance(problem, x0, self.lipschitz, self.norms, state, RULE)
        self.balance = self.balance._replace(anchor=())

    def steps(self) -> Steps:
        fractions = self.norms.new_tensor([FRACTIONS])
        table = balanced_steps(self.scheme, self.balance, fractions, self.lipschitz, self.norms)
        return unpack(table, self.x0)[0]

    def adapt(self, t: int, state: State, last: Iterate, running: Tensor) -> Tensor:
        """Review iteration t, which began at `state`. Returns the samples whose steps changed."""
        old, steps = self.balance, self.steps()
        self.balance = new = reviewed(
            old, Seen(t, self.problem, self.scheme, steps, state, last), self.norms, RULE
        )
        proposed = self.steps()
        pairs = zip((steps.gamma, *steps.eta), (proposed.gamma, *proposed.eta))
        changes = torch.stack([torch.as_tensor(a / b).flatten().log().abs() for a, b in pairs])
        changed = running & (changes.amax(0) > WORTH_A_RESTART)[:, None]
        keep = ~changed.to(old.gamma.device)
        gamma, shares = (
            torch.where(keep, old.gamma, new.gamma),
            torch.where(keep, old.shares, new.shares),
        )
        self.balance = new._replace(gamma=gamma, shares=shares)
        return changed
