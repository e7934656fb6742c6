"""The unrolled layer."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import count, full_precision, one_of
from ._weights import register_value
from .driver import (
    check_problem,
    check_scheme,
    check_start,
    initial_state,
    unroll,
    unroll_checkpointed,
)
from .iteration import Iterate, State, iterate, relocate
from .problem import Problem
from .schemes import Scheme
from .solving.implicit import differentiate_at, refuse_tracing, warn_if_far
from .solving.solution import Metric, Solution, length, make_solution, residual
from .steps import MARGIN, Steps, check, from_fractions, is_sequence, shape_steps, unpack

TOLERANCE = 1e-6


class UnrolledPDS(nn.Module):
    """K iterations of Algorithm 1. The layer owns only the steps; the problem is an argument.

    It learns α, and γ, each ηₖ and λ as fractions of their admissible range, so no value of its
    parameters gives a step outside that range, on any problem.

    Args:
        scheme: the coefficient matrices, from `torchpds.schemes`.
        iterations: K.
        per_iteration: learn steps for each iteration, and relocate the state between them.
        gradient: "unrolled" keeps every iteration for the backward pass. "checkpoint" gives the
            same gradients in memory of order √K. "implicit" differentiates the fixed point, in
            memory that is flat in K; a fixed point does not depend on the steps, so they are
            frozen, and K must be large enough to converge.
        steps: fixed steps to use instead, which are checked against the range at each call.
    """

    fingerprint: Tensor

    def __init__(
        self,
        scheme: Scheme,
        iterations: int = 20,
        per_iteration: bool = False,
        gradient: str = "unrolled",
        steps: Steps | None = None,
    ) -> None:
        super().__init__()
        check_scheme(scheme)
        self.scheme, self.iterations = scheme, count(iterations, "iterations")
        self.per_iteration = per_iteration
        self.gradient = one_of(gradient, "gradient", ("unrolled", "checkpoint", "implicit"))
        self.fixed = None if steps is None else _FixedSteps(steps)
        self.register_buffer("fingerprint", torch.tensor(scheme._fingerprint))
        if steps is None:
            shape = (self.iterations if per_iteration else 1, 3 + scheme.composites)
            self.raw = nn.Parameter(torch.empty(shape), requires_grad=gradient != "implicit")
            self.reset_parameters()

    def reset_parameters(
        self, alpha: float = 0.3, gamma: float = 0.2, relaxation: float = 0.95, eta: float = 0.95
    ) -> None:
        """Set every learned step to the given fraction of its range."""
        shares = [alpha, gamma, relaxation] + [eta] * self.scheme.composites
        if not all(MARGIN < share < 1 - MARGIN for share in shares):
            raise ValueError(f"Fractions must lie between {MARGIN} and {1 - MARGIN}: {shares}.")
        logits = [math.log((share - MARGIN) / (1 - MARGIN - share)) for share in shares]
        with torch.no_grad():
            self.raw.copy_(self.raw.new_tensor(logits))

    def forward(self, problem: Problem, x0: Tensor) -> Tensor:
        """The last node's value after K iterations from x0."""
        last: Iterate = full_precision(self._iterate, x0, "x0", problem, None, False)[0]
        return last.nodes[-1].to(x0.dtype)

    def run(self, problem: Problem, x0: Tensor, state: State | None = None) -> Solution:
        """Like calling the layer, but from `state` if there is one, and with the whole result."""
        last, gap = full_precision(self._iterate, x0, "x0", problem, state, True)
        return make_solution(last, self.iterations, gap, TOLERANCE, x0.dtype)

    def steps(self, problem: Problem, x0: Tensor) -> list[Steps]:
        """The steps of each iteration on this problem."""
        schedule: list[Steps] = full_precision(self._schedule, x0, "x0", problem)[0]
        return schedule

    def fractions(self) -> Tensor:
        """The learned fractions of α, γ, λ, η₁, η₂, …: one row, or one for each iteration."""
        if self.fixed is not None:
            raise ValueError("This layer has fixed steps, and no fractions; call .steps instead.")
        return self.raw.double().sigmoid() * (1 - 2 * MARGIN) + MARGIN

    def _schedule(self, x0: Tensor, problem: Problem) -> tuple[list[Steps], Tensor]:
        check_problem(problem, self.scheme)
        check_start(x0)
        lipschitz, norms = problem.constants(x0)
        if self.fixed is not None:
            steps = shape_steps(self.fixed.steps(), len(problem.composites), x0)
            check(self.scheme, steps, lipschitz, norms, x0)
            return [steps] * self.iterations, lipschitz
        fractions = self.fractions().to(x0.device)[None]
        table = from_fractions(self.scheme, fractions, lipschitz[:, None], norms[:, None])
        return unpack(table, x0) * (1 if self.per_iteration else self.iterations), lipschitz

    def _iterate(
        self, x0: Tensor, problem: Problem, state: State | None, measure: bool
    ) -> tuple[Iterate, Tensor | None]:
        scheme, implicit = self.scheme, self.gradient == "implicit" and torch.is_grad_enabled()
        schedule, lipschitz = self._schedule(x0, problem)
        run = unroll_checkpointed if self.gradient == "checkpoint" else unroll
        if implicit:
            refuse_tracing('gradient="implicit"')
        with torch.set_grad_enabled(torch.is_grad_enabled() and not implicit):
            state = initial_state(problem, scheme, schedule[0], x0, state)
            if len(schedule) > 1:
                state = run(problem, scheme, schedule[:-1], state).state
                if self.per_iteration:
                    state = relocate(problem, scheme, schedule[-1], state)
        steps = schedule[-1]
        last = (differentiate_at if implicit else iterate)(problem, scheme, steps, state)
        if last.nodes[-1].shape != x0.shape:
            raise ValueError(
                f"x0 has shape {tuple(x0.shape)}, but the problem's operators return "
                f"{tuple(last.nodes[-1].shape)}; start from an x0 of that shape."
            )
        if not (measure or implicit):
            return last, None
        metric = Metric(state)
        before, after = metric.flatten(state).detach(), metric.flatten(last.state).detach()
        gap = residual(length(after - before), length(after), scheme, steps, lipschitz)
        if implicit and last.nodes[-1].requires_grad:
            warn_if_far(gap)
        return last, gap

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state_dict.get(prefix + "fingerprint")
        if saved is not None and not saved.is_meta and int(saved) != self.scheme._fingerprint:
            raise RuntimeError(
                f"These steps were saved with another scheme than {self.scheme}; build the module "
                "with the scheme (graph, agents and kappa) that they were learned on."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return (
            f"{self.scheme}, iterations={self.iterations}, per_iteration={self.per_iteration}, "
            f"gradient={self.gradient!r}"
        )


class _FixedSteps(nn.Module):
    """Holds a user's steps where `.to()` and state dicts reach their tensors."""

    def __init__(self, steps: Steps) -> None:
        super().__init__()
        if not isinstance(steps, Steps):
            raise TypeError(f"steps must be Steps(gamma, eta, relaxation, alpha), not {steps!r}.")
        values = steps._asdict()
        self.etas = None
        if is_sequence(steps.eta) and not isinstance(steps.eta, Tensor):
            self.etas = len(steps.eta)
            values |= {f"eta{k}": eta for k, eta in enumerate(values.pop("eta"))}
        for name, value in values.items():
            register_value(self, name, value)

    def steps(self) -> Steps:
        eta = (
            self.eta if self.etas is None else [getattr(self, f"eta{k}") for k in range(self.etas)]
        )
        return Steps(self.gamma, eta, self.relaxation, self.alpha)

    def __repr__(self) -> str:
        return repr(self.steps())
