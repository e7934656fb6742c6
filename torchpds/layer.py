"""The unrolled layer."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import count, one_of, refuse_tracing
from ._holder import Holder, from_digits, register_value, to_digits
from ._tensors import float64_device, full_precision, in_float64, matched
from .driver import check_problem, check_result, check_scheme, check_start, placed
from .iteration import State, iterate
from .problem import Problem
from .schemes import Scheme
from .schemes.scheme import FINGERPRINTS
from .solving.evidence import residual_ahead
from .solving.implicit import FAR, Accuracy, differentiate_at, warn_if_far
from .solving.metric import Metric
from .solving.solution import Solution, make_solution
from .steps import MARGIN, Steps, check, from_fractions, is_sequence, shape_steps, unpack
from .unrolling import CompiledIteration, Progress, Stage, Unroller, stages_of

TOLERANCE = 1e-6
Problems = Problem | Sequence[Problem] | Callable[[int, Tensor], Problem]


class _Default(float):
    """A default value, which can be told from the same number given by a caller."""


_ALPHA, _GAMMA, _RELAXATION, _ETA = _DEFAULTS = tuple(map(_Default, (0.3, 0.2, 0.95, 0.95)))


class UnrolledPDS(Holder):
    """K iterations of Algorithm 1. The layer owns only the steps; the problem is an argument.

    It learns α, and γ, each ηₖ and λ as fractions of their admissible range, so no value of its
    parameters gives a step outside that range, on any problem.

    Wherever a method takes a `problem`, that may be a `Problem`, a list of K of them, or a
    function `(t, x) -> Problem` of the iteration, from 0, and the last iteration's output, at
    first x0. Each iteration's steps are admissible for its own problem.

    Args:
        scheme: the coefficient matrices, from `torchpds.schemes`.
        iterations: K. The attribute of that name can be changed later, as can a single call's
            count: fewer stop early, and more run on with the last steps and the last problem.
        per_iteration: learn steps for each iteration, and relocate the state between them.
        gradient: "unrolled" keeps every iteration for the backward pass. "checkpoint" gives the
            same gradients in memory of order √K. "implicit" differentiates the fixed point, in
            memory that is flat in K; a fixed point does not depend on the steps, so they are
            frozen, and K must be large enough to converge.
        steps: fixed steps to use instead, which are checked against the range at each call.
    """

    fingerprint: Tensor
    _compiled: CompiledIteration | None = None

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
        self._depth, self.per_iteration = self.iterations, per_iteration  # the K it was built for
        self.gradient = one_of(gradient, "gradient", ("unrolled", "checkpoint", "implicit"))
        self.fixed = None if steps is None else _FixedSteps(steps)
        self.register_buffer("fingerprint", torch.empty(self._digits().shape))
        self._starting = [self._logits(*_DEFAULTS)]
        if steps is None:
            shape = (self.iterations if per_iteration else 1, 3 + scheme.composites)
            self.raw = nn.Parameter(torch.empty(shape), requires_grad=gradient != "implicit")
        self.reset_parameters()

    def reset_parameters(
        self,
        alpha: float = _ALPHA,
        gamma: float = _GAMMA,
        relaxation: float = _RELAXATION,
        eta: float = _ETA,
    ) -> None:
        """Set every learned step to the given fraction of its range.

        With no arguments, the steps return to where they started: a denoiser's own choice, or the
        fractions that were last set while the layer was on the meta device.
        """
        shares, logits = (alpha, gamma, relaxation, eta), self._starting
        self._fill("fingerprint", self._digits())
        if any(share is not default for share, default in zip(shares, _DEFAULTS)):
            logits = [self._logits(*shares)]
            if self.fingerprint.is_meta:
                self._starting = logits
            if self.fixed is not None:
                raise ValueError("This layer has fixed steps; build another to change them.")
        if self.fixed is None:
            self._fill("raw", torch.tensor(logits, dtype=torch.float64, device="cpu"))

    def forward(self, problem: Problems, x0: Tensor, iterations: int | None = None) -> Tensor:
        """The last node's value after K iterations from x0."""
        progress, _ = full_precision(self._unroll, x0, "x0", problem, iterations)
        return matched(progress.last.nodes[-1], x0)

    def iterates(self, problem: Problems, x0: Tensor, iterations: int | None = None) -> Tensor:
        """Every iteration's output, with gradients, stacked as (K, batch, ...)."""
        if self._implicit():
            raise ValueError(
                'gradient="implicit" differentiates only the fixed point; for a loss on every '
                'iterate use "unrolled" or "checkpoint".'
            )
        _, outputs = full_precision(self._unroll, x0, "x0", problem, iterations, None, _output)
        return matched(torch.stack(outputs), x0)

    def run(
        self,
        problem: Problems,
        x0: Tensor,
        state: State | None = None,
        detach: bool = True,
        iterations: int | None = None,
    ) -> Solution:
        """Like calling the layer, but from `state` if there is one, and with the whole result.

        With `detach=False` the result's state keeps its gradients and knows its problem, so that
        layers chained through it train, and carry their duals, as one.
        """

        def finish(start: Tensor) -> Solution:
            progress, _ = self._unroll(start, problem, iterations, state)
            gap = self._residual(progress, self.scheme, TOLERANCE)
            solution = make_solution(progress.last, self._count(iterations), gap, TOLERANCE, x0)
            if detach:
                return solution
            return solution._replace(state=placed(progress.last.state, progress.stage.problem))

        return full_precision(finish, x0, "x0")

    def steps(self, problem: Problems, x0: Tensor) -> list[Steps]:
        """The steps of each iteration on this problem."""
        if not isinstance(problem, Problem):
            return full_precision(self._unroll, x0, "x0", problem, None, None, _steps)[1]
        schedule = full_precision(self._schedule, x0, "x0", problem)
        return [schedule[min(t, len(schedule) - 1)] for t in range(self._count(None))]

    def fractions(self) -> Tensor:
        """The learned fractions of α, γ, λ, η₁, η₂, …: one row, or one for each iteration."""
        if self.fixed is not None:
            raise ValueError("This layer has fixed steps, and no fractions; call .steps instead.")
        return to_fractions(self.raw)

    def compile_iteration(self, **options: Any) -> "UnrolledPDS":
        """Compile one iteration with `torch.compile(**options)`, and reuse it for all of them.

        Unlike compiling the whole layer, this takes no longer as K grows. Returns the layer.
        """
        self._compiled = CompiledIteration(options)
        return self

    def _logits(self, alpha: float, gamma: float, relaxation: float, eta: float) -> list[float]:
        shares = [alpha, gamma, relaxation] + [eta] * self.scheme.composites
        if not all(MARGIN < share < 1 - MARGIN for share in shares):
            raise ValueError(f"Fractions must lie between {MARGIN} and {1 - MARGIN}: {shares}.")
        return [math.log((share - MARGIN) / (1 - MARGIN - share)) for share in shares]

    def _count(self, iterations: int | None) -> int:
        return count(self.iterations if iterations is None else iterations, "iterations")

    def _implicit(self) -> bool:
        return (
            self.gradient == "implicit" and torch.is_grad_enabled() and not torch.jit.is_tracing()
        )

    def _schedule(
        self, x0: Tensor, problem: Problem, t: int | None = None, scheme: Scheme | None = None
    ) -> list[Steps]:
        """Each distinct set of steps, in order; or only iteration t's."""
        scheme = self.scheme if scheme is None else scheme
        check_problem(problem, scheme)
        check_start(x0)
        lipschitz, norms = problem.constants(x0)
        if self.fixed is not None:
            steps = shape_steps(self.fixed.steps(), len(problem.composites), x0)
            check(scheme, steps, lipschitz, norms, x0)
            return [steps]
        raw = self.raw[t : t + 1] if t is not None and self.per_iteration else self.raw
        fractions = to_fractions(raw).to(float64_device(x0))[None]
        return unpack(from_fractions(scheme, fractions, lipschitz[:, None], norms[:, None]), x0)

    def _stages(
        self, x0: Tensor, problem: Problems, iterations: int, scheme: Scheme
    ) -> Callable[[int, Tensor], Stage | None]:
        if isinstance(problem, Problem):
            return stages_of(problem, self._schedule(x0, problem, None, scheme))
        if self.gradient == "implicit":
            raise ValueError(
                'gradient="implicit" needs one Problem, whose fixed point it differentiates; '
                'use "unrolled" or "checkpoint".'
            )
        if not isinstance(problem, list | tuple) and not callable(problem):
            raise TypeError(
                "problem must be a torchpds.Problem, a list of them, or a function of (t, x) "
                f"that returns one, not {type(problem).__name__}."
            )
        length = self._depth if callable(problem) else len(problem)
        if length not in (self._depth, iterations):
            raise ValueError(
                f"problem lists {length} problems, but the layer has {self._depth} iterations; "
                "give one for each."
            )

        def stage_at(t: int, x: Tensor) -> Stage | None:
            if t >= length:
                return None
            own = problem(t, x) if callable(problem) else problem[t]
            return Stage(own, self._schedule(x0, own, min(t, self._depth - 1), scheme)[0])

        return stage_at

    def _unroll(
        self,
        x0: Tensor,
        problem: Problems,
        iterations: int | None,
        state: State | None = None,
        keep: Callable[[Progress], Any] | None = None,
        scheme: Scheme | None = None,
    ) -> tuple[Progress, list[Any]]:
        scheme, iterations = self.scheme if scheme is None else scheme, self._count(iterations)
        compiled = None if torch.compiler.is_compiling() else self._compiled
        reads_outputs = keep is not None or callable(problem)
        stage_at = self._stages(x0, problem, iterations, scheme)
        unroller = Unroller(scheme, stage_at, x0, state, keep, compiled, reads_outputs)
        if not self._implicit():
            progress, kept = unroller.run(iterations, self.gradient == "checkpoint")
            check_result(progress.last.nodes[-1], x0)
            return progress, kept
        refuse_tracing('gradient="implicit"')
        with torch.no_grad():
            progress, kept = unroller.run(iterations)
        check_result(progress.last.nodes[-1], x0)
        last = differentiate_at(
            progress.stage.problem, scheme, progress.stage.steps, progress.before, Accuracy()
        )
        if last.nodes[-1].requires_grad:
            warn_if_far(self._residual(progress, scheme, FAR))
        return progress._replace(last=last), kept

    @torch.no_grad()
    def _residual(self, progress: Progress, scheme: Scheme, tol: float) -> Tensor:
        def advance(state: State) -> State:
            return iterate(progress.stage.problem, scheme, progress.stage.steps, state).state

        before, after = progress.before, progress.last.state
        return residual_ahead(before, after, advance, tol, Metric(before).parts)

    def _digits(self) -> Tensor:
        return to_digits(torch.tensor(self.scheme._fingerprint, device="cpu"), FINGERPRINTS - 1)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        saved = state_dict.get(prefix + "fingerprint")
        if saved is not None and not saved.is_meta:
            whole = from_digits(saved) if saved.ndim else saved  # format 1 held the number itself
            if int(whole) != self.scheme._fingerprint:
                raise RuntimeError(
                    f"These steps were saved with another scheme than {self.scheme}; build the "
                    "module with the scheme (graph, agents and kappa) that they were learned on."
                )
            like = saved if saved.is_floating_point() else self.fingerprint
            state_dict[prefix + "fingerprint"] = self._digits().to(saved.device, like.dtype)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_depth" not in state:  # format 1
            varying = self.per_iteration and self.fixed is None
            self._depth = len(self.raw) if varying else self.iterations
            self._starting = [self._logits(*_DEFAULTS)]
            self.fingerprint = self._digits().to(self.fingerprint.device)

    def extra_repr(self) -> str:
        return (
            f"{self.scheme}, iterations={self.iterations}, per_iteration={self.per_iteration}, "
            f"gradient={self.gradient!r}"
        )


def to_fractions(raw: Tensor) -> Tensor:
    return in_float64(raw, raw).sigmoid() * (1 - 2 * MARGIN) + MARGIN


def _output(progress: Progress) -> Tensor:
    return progress.last.nodes[-1]


def _steps(progress: Progress) -> Steps:
    return progress.stage.steps


class _FixedSteps(Holder):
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
