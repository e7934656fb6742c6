"""Steps for `solve`, by the layers' balancing rule."""

import torch
from torch import Tensor

from ..core.balancing import Corrections, Rule, first_balance, reviewed, reviews, variables
from ..core.iteration import iterate, position_of
from ..core.problem import Problem
from ..core.states import State
from ..core.steps import Steps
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
        self.scheme, self.problem, (lipschitz, norms) = scheme, problem, problem.constants(x0)
        self.corrections = Corrections(scheme, norms.new_tensor([FRACTIONS]), lipschitz, norms, x0)
        self.balance = first_balance(problem, x0, self.corrections, state, RULE)._replace(
            earlier=()
        )

    def steps(self) -> Steps:
        return self.corrections.steps(self.balance, range(1))[0]

    def adapt(self, t: int, state: State, running: Tensor) -> Tensor:
        """Review iteration t, which began at `state`. Returns the samples whose steps changed."""
        problem, scheme, old, steps = self.problem, self.scheme, self.balance, self.steps()
        last = iterate(problem, scheme, position_of(problem, steps, state.z, state.w))
        now = variables(problem, scheme, last)
        self.balance = new = reviewed(old, t, now, self.corrections, RULE)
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
