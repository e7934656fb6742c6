"""The owner of a layer's steps: its parameters, and the steps that they stand for."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import schemes
from .._support.checks import Scalar
from .._support.holder import Holder, fill, from_digits, register_value, to_digits
from .._support.migration import StateDict, upgrade_state_dict
from .._support.tensors import float64_device, in_float64, matched
from ..kernels import operators
from ..kernels.autograd import eager_differentiable
from ..schemes import Scheme
from ..schemes.admissible import Edgewise
from ..schemes.scheme import FINGERPRINTS
from .balancing import Balance, Corrections
from .problem import Problem
from .steps import MARGIN, Steps, check, from_fractions, is_sequence, shape_steps, unpack
from .validation import check_problem, check_scheme, check_start


class _Default(float):
    """A default value, which can be told from the same number given by a caller."""


class Fractions(NamedTuple):
    """Each step's share of its admissible range."""

    alpha: float = _Default(0.3)
    gamma: float = _Default(0.2)
    relaxation: float = _Default(0.95)
    eta: float = _Default(0.95)

    def logits(self, composites: int) -> list[float]:
        shares = [self.alpha, self.gamma, self.relaxation] + [self.eta] * composites
        if not all(MARGIN < share < 1 - MARGIN for share in shares):
            raise ValueError(f"Fractions must lie between {MARGIN} and {1 - MARGIN}: {shares}.")
        return [math.log((share - MARGIN) / (1 - MARGIN - share)) for share in shares]


USUAL = Fractions()
BALANCED = Fractions(alpha=0.005, gamma=0.5, relaxation=0.995, eta=0.995)
PRECONDITIONED = 2  # its bit of the fingerprint
SHARES = 4  # how many composites learn their share of the range, if there is no scheme


class StepSchedule(Holder):
    """Learned or fixed steps for `depth` iterations. Later iterations repeat the last steps.

    Attributes:
        raw: the logits of the fractions of α, γ, λ, η₁, η₂, …, in one row or one an iteration.
        balance: whether those correct the balancing rule, as `fractions` describes.
        precondition: whether each row of an operator gets a step of its own, where it can.
        starting: the rows of logits that `reset_parameters` returns to.
        fixed: the steps that a user gave in place of `raw`, or None.
        fingerprint: identifies the scheme in a state dict.
    """

    fingerprint: Tensor

    def __init__(
        self,
        scheme: Scheme | None,
        depth: int,
        per_iteration: bool,
        steps: Steps | None,
        learn: bool,
        balance: bool,
        precondition: bool | None = None,
    ) -> None:
        super().__init__()
        if scheme is not None:
            check_scheme(scheme)
        if (balance and steps is not None) or (scheme is None and not balance):
            raise ValueError(
                "A layer with no scheme balances its steps, and one with fixed steps cannot; "
                "give a scheme with steps= or balance=False."
            )
        if precondition and scheme is not None:
            raise ValueError(
                "Only a layer with no scheme preconditions; leave out the scheme or precondition=."
            )
        self.scheme, self.depth, self.per_iteration = scheme, depth, per_iteration
        self.balance, self._asked = balance, precondition
        self.precondition = scheme is None if precondition is None else bool(precondition)
        self.fixed = None if steps is None else FixedSteps(steps)
        self.register_buffer("fingerprint", torch.empty(fingerprint_of(self).shape))
        self.starting = [self._logits(BALANCED if balance else USUAL)]
        if steps is None:
            shape = (depth if per_iteration else 1, len(self.starting[0]))
            self.raw = nn.Parameter(torch.empty(shape), requires_grad=learn)
        self.reset_parameters()

    def reset_parameters(
        self,
        alpha: float = USUAL.alpha,
        gamma: float = USUAL.gamma,
        relaxation: float = USUAL.relaxation,
        eta: float = USUAL.eta,
    ) -> None:
        """Set every learned step to the given fraction of its range.

        With no arguments, the steps return to where they started: a denoiser's own choice, or the
        fractions that were last set while the layer was on the meta device.
        """
        given, logits = Fractions(alpha, gamma, relaxation, eta), self.starting
        fill(self, "fingerprint", fingerprint_of(self))
        if not all(isinstance(share, _Default) for share in given):
            if self.fixed is not None:
                raise ValueError("This layer has fixed steps; build another to change them.")
            usual = BALANCED if self.balance else USUAL
            chosen = (old if isinstance(new, _Default) else new for old, new in zip(usual, given))
            logits = [self._logits(Fractions(*chosen))]
            if self.fingerprint.is_meta:
                self.starting = logits
        if self.fixed is None:
            fill(self, "raw", torch.tensor(logits, dtype=torch.float64, device="cpu"))

    def start_from(self, rows: Sequence[Fractions]) -> None:
        """Make these the starting fractions, one for all iterations or one for each."""
        self.starting = [self._logits(row) for row in rows]
        self.reset_parameters()

    def fractions(self) -> Tensor:
        """The learned fractions of α, γ, λ, η₁, η₂, …: one row, or one for each iteration.

        A balanced layer has those of α, γ, λ and η, and then one for each composite. There the odds
        of γ's and of a composite's correct the rule, so ½ changes nothing.
        """
        if self.fixed is not None:
            raise ValueError("This layer has fixed steps, and no fractions; call .steps instead.")
        return _to_fractions(self.raw)

    def schedule(self, problem: Problem, x0: Tensor, scheme: Scheme) -> list[Steps]:
        """Each distinct set of steps on this problem, in order."""
        return self.schedule_from(checked_constants(problem, scheme, x0), x0, scheme)

    def schedule_from(
        self, constants: tuple[Tensor, Tensor], x0: Tensor, scheme: Scheme, t: int | None = None
    ) -> list[Steps]:
        """Likewise from a problem's constants; or only iteration t's."""
        lipschitz, norms = constants
        if self.fixed is not None:
            steps = shape_steps(self.fixed.steps(), int(norms.shape[1]), x0)
            return [check(scheme, steps, lipschitz, norms, x0)]
        raw = self.raw if t is None else self.raw[min(t, self.raw.shape[0] - 1)][None]
        fractions = _to_fractions(raw).to(float64_device(x0))[None]
        return unpack(from_fractions(scheme, fractions, lipschitz[:, None], norms[:, None]), x0)

    def schedule_for_each(
        self, problems: Sequence[Problem], x0: Tensor, scheme: Scheme
    ) -> list[Steps]:
        """Iteration t's steps on problem t. Where it can, it computes them all at once."""
        pairs = [checked_constants(problem, scheme, x0) for problem in problems]
        counts = [(len(problem.fields), len(problem.composites)) for problem in problems]
        if self.fixed is not None or any(each != counts[0] for each in counts):
            return [self.schedule_from(each, x0, scheme, t)[0] for t, each in enumerate(pairs)]
        lipschitz, norms = (torch.stack(torch.broadcast_tensors(*each), 1) for each in zip(*pairs))
        raw = self.raw[: len(problems)]
        if (missing := len(problems) - int(raw.shape[0])) > 0:
            raw = torch.cat([raw, raw[-1:].expand(missing, -1)])
        fractions = _to_fractions(raw).to(float64_device(x0))[None]
        return unpack(from_fractions(scheme, fractions, lipschitz, norms), x0)

    def balanced(
        self,
        scheme: Scheme,
        balance: Balance,
        lipschitz: Tensor,
        norms: Tensor,
        x0: Tensor,
        iterations: range,
    ) -> list[Steps]:
        """The distinct steps of these iterations, which correct what the rule asks for."""
        fractions = fractions_near(self, x0, iterations)
        return Corrections(scheme, fractions, lipschitz, norms, x0).steps(
            balance, range(len(iterations))
        )

    def kernel_steps(
        self, like: Tensor, iterations: int, lipschitz: Tensor, norms: Tensor
    ) -> Tensor:
        """γ, λ and the ηₖ as the kernels take them: (rows of constants, iterations, 2 + r)."""
        assert self.scheme is not None
        return matched(_table(self.scheme, self.raw, lipschitz, norms, iterations), like)

    def unit_kernel_steps(self, like: Tensor, iterations: int, norm: float, backend: str) -> Tensor:
        """`kernel_steps` by a kernel of their own, where every ℓ is 1 and every ‖L‖ is `norm`."""
        assert self.scheme is not None
        limits = self.scheme.limits
        assert isinstance(limits, Edgewise)
        if not operators.takes_as_it_is(self.raw, like):
            ones = in_float64(1, like).expand(1, self.scheme.composites)
            return self.kernel_steps(like, iterations, ones, norm * ones)
        options = iterations, limits.complete, limits.kappa, norm, MARGIN, backend
        return _unit_table(self.raw, *options)

    def _logits(self, fractions: Fractions) -> list[float]:
        composites = SHARES if self.scheme is None else self.scheme.composites
        return (
            fractions.logits(1) + [0.0] * composites
            if self.balance
            else fractions.logits(composites)
        )

    def _load_from_state_dict(self, state_dict: StateDict, prefix: str, *args: Any) -> None:
        upgrade_state_dict(self, state_dict, prefix)
        saved = state_dict.get(prefix + "fingerprint")
        if saved is not None and not saved.is_meta:
            differences = int(from_digits(saved)) ^ _code(self)
            if self.scheme is None and differences == PRECONDITIONED:
                if self._asked is not None:
                    raise RuntimeError(
                        f"These steps were learned with precondition={not self.precondition}; "
                        "build the layer with that, or leave the argument out."
                    )
                self.precondition = not self.precondition
            elif differences:
                raise RuntimeError(
                    f"These steps were saved with another scheme than {self.scheme} and balance="
                    f"{self.balance}; build the module with the scheme (graph, agents and kappa) "
                    "and the balance that they were learned with."
                )
            state_dict[prefix + "fingerprint"] = fingerprint_of(self).to(saved)
        super()._load_from_state_dict(state_dict, prefix, *args)


class FixedSteps(Holder):
    """Holds a user's steps where `.to()` and state dicts reach their tensors."""

    gamma: Scalar
    relaxation: Scalar
    alpha: Scalar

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
        etas = [getattr(self, f"eta{k}") for k in range(self.etas or 0)]
        return Steps(
            self.gamma, self.eta if self.etas is None else etas, self.relaxation, self.alpha
        )

    def __repr__(self) -> str:
        return repr(self.steps())


def checked_constants(problem: Problem, scheme: Scheme, x0: Tensor) -> tuple[Tensor, Tensor]:
    check_problem(problem, scheme)
    check_start(x0)
    return problem.constants(x0)


def fractions_near(owner: StepSchedule, x0: Tensor, iterations: range) -> Tensor:
    """The distinct rows of fractions of these iterations, in float64."""
    first = min(iterations.start, owner.raw.shape[0] - 1)
    return _to_fractions(owner.raw[first : iterations.stop]).to(float64_device(x0))


def fingerprint_of(owner: StepSchedule) -> Tensor:
    return to_digits(torch.tensor(_code(owner), device="cpu"), FINGERPRINTS - 1)


def _code(owner: StepSchedule) -> int:
    own = PRECONDITIONED * owner.precondition if owner.scheme is None else owner.scheme.fingerprint
    return own ^ owner.balance


def _to_fractions(raw: Tensor) -> Tensor:
    return in_float64(raw, raw).sigmoid() * (1 - 2 * MARGIN) + MARGIN


def _table(scheme: Scheme, raw: Tensor, lipschitz: Tensor, norms: Tensor, count: int) -> Tensor:
    fractions = _to_fractions(raw[:count]).to(norms.device)
    steps = from_fractions(scheme, fractions, lipschitz[:, None], norms[:, None])
    shape = (*steps.eta.shape[:2], 1)
    table = torch.cat([steps.gamma.expand(shape), steps.relaxation.expand(shape), steps.eta], 2)
    if (missing := count - int(table.shape[1])) > 0:
        table = torch.cat([table, table[:, -1:].expand(-1, missing, -1)], 1)
    return table


def _unit_table_in_torch(
    raw: Tensor, count: int, complete: bool, kappa: float, norm: float, *_: object
) -> Tensor:
    ones = raw.new_ones(1, raw.shape[1] - 3, dtype=torch.float64)
    scheme = (schemes.complete if complete else schemes.sequential)(ones.shape[1] + 1, kappa)
    return _table(scheme, raw, ones, norm * ones, count).to(raw)


_unit_table = eager_differentiable(operators.steps, operators.steps_backward, _unit_table_in_torch)
