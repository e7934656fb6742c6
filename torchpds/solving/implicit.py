"""Gradients of a fixed point, by the implicit function theorem."""

import warnings
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from .._support.checks import UNROLL_INSTEAD as REMEDY
from .._support.checks import ConvergenceWarning, Scalar, transformed
from .._support.recording import Map, recorded_pullback
from .._support.tensors import full_precision
from .._support.torch_internals import has_values
from ..core.iteration import Iteration, position_of
from ..core.states import State, advanced
from ..core.steps import Steps
from ..core.unrolling import Stage
from .anderson import Anderson
from .convergence import EARLIEST, ConvergenceTest, View, window_after
from .metric import Metric, length

LOOSER = 10  # than the solution's tolerance, since gradients inherit its error anyway
NEGLIGIBLE = 1e-2  # times the tolerance: a move of a fast iteration that leaves no error
FAR = 1e-3  # the residual above which a layer's output is no fixed point


class Accuracy(NamedTuple):
    """How far the backward pass goes."""

    tol: float = 1e-6
    max_iterations: int = 20_000


def differentiate_at(stage: Stage, state: State, accuracy: Accuracy) -> Iteration:
    """One iteration from a fixed point, which gradients treat as a function of the problem.

    The stage's `inverse` must carry no gradient.
    """

    def constant(value: Scalar) -> Scalar:
        return value.detach() if isinstance(value, Tensor) else value

    gamma, etas, relaxation, alpha = stage.steps
    steps = Steps(
        constant(gamma), tuple(map(constant, etas)), constant(relaxation), constant(alpha)
    )
    stage = stage._replace(steps=steps)
    metric = Metric(State(state.z, state.w, steps.gamma, steps.eta), stage)

    def advance(flat: Tensor) -> Tensor:
        return metric.flatten(advanced(stage, metric.unflatten(flat), False).state)

    point = metric.flatten(state).detach()
    image = advance(point)
    if image.requires_grad or transformed():
        point = _FixedPoint.apply(image, point, _AdjointSolver(advance, metric, accuracy))
    return stage.iterate(position_of(stage.problem, steps, *metric.unflatten(point)[:2]))


def warn_if_far(residual: Tensor) -> None:
    if has_values(residual) and (residual > FAR).any():
        warnings.warn(
            'gradient="implicit" assumes a fixed point, but the residual is above 1e-3; raise '
            'iterations, or use gradient="checkpoint".',
            ConvergenceWarning,
            stacklevel=2,
        )


class _FixedPoint(torch.autograd.Function):
    """Returns the point, and hands its image the v with v = g + Jᵀv, for a gradient g."""

    @staticmethod
    def forward(image: Tensor, point: Tensor, solver: "_AdjointSolver") -> Tensor:
        solver.record(point)
        return point.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.solver = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Adjoint.apply(gradient, *ctx.saved_tensors, ctx.solver), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: object) -> NoReturn:
        raise NotImplementedError(f"Implicit gradients have no forward mode; {REMEDY}.")


class _Adjoint(torch.autograd.Function):
    """Solves for v. It takes the image only so that a second derivative arrives here, and fails."""

    @staticmethod
    def forward(gradient: Tensor, image: Tensor, solver: "_AdjointSolver") -> Tensor:
        if not has_values(gradient):
            return gradient.clone()
        return full_precision(solver.solve, gradient, "gradient")

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> NoReturn:
        raise NotImplementedError(f"Implicit gradients have no second derivative; {REMEDY}.")

    @staticmethod
    def vmap(*arguments: object) -> NoReturn:
        raise NotImplementedError(f"Implicit gradients do not support vmap or jacrev; {REMEDY}.")


class _AdjointSolver:
    """Solves v = g + Jᵀv, with the J that the forward pass recorded.

    J is averaged, so this converges even where the duals are not unique and I − J singular. There
    v can creep along the duals long after the gradients have settled. So it is judged by its first
    `primal` columns, which belong to z. In an `exact` inner product x follows w instead, and all
    columns count.
    """

    def __init__(self, advance: Map, metric: Metric, accuracy: Accuracy) -> None:
        self.advance, self.metric, self.accuracy = advance, metric, accuracy
        self.exact = metric.stage.inverse is not None
        self.primal = sum(metric.sizes[: None if self.exact else len(metric.like.z)])

    def record(self, point: Tensor) -> None:
        self.pull_back = recorded_pullback(self.advance, point)

    def solve(self, gradient: Tensor) -> Tensor:
        primal, accuracy = self.primal, self.accuracy
        adjoint, spent, solved = self._while_it_contracts(gradient)
        if solved:
            return adjoint
        result, limit = adjoint, accuracy.max_iterations - spent
        anderson, done = Anderson(gradient), torch.zeros_like(gradient[:, :1], dtype=torch.bool)
        test, next_check = ConvergenceTest(LOOSER * accuracy.tol, self.metric.rounding(), result), 1
        floor = length(gradient).clamp_min(torch.finfo(gradient.dtype).tiny)
        for iteration in range(1, limit + 1):
            mapped = gradient + self.pull_back(adjoint)
            adjoint = anderson.propose(adjoint, mapped)
            early = self.exact and iteration <= EARLIEST
            if early and not self._far(anderson.best, anderson.image).any():
                return anderson.image
            if iteration in (next_check, limit):
                next_check, v = iteration + window_after(iteration), anderson.image
                view = View(v[:, :primal], torch.maximum(length(v[:, :primal]), floor))
                residual, converged = test.update(iteration, anderson.best, length(v), [view])
                result = torch.where(done, result, v)
                done = done | converged | residual.isnan()
                if done.all():
                    return result
        if not (done | (residual <= test.tol)).all():
            warnings.warn(
                f"The implicit gradient did not converge in {spent + limit} iterations; the "
                f"solution may not be unique. Raise max_iterations, or {REMEDY}.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return result

    def _while_it_contracts(self, gradient: Tensor) -> tuple[Tensor, int, bool]:
        """Plain iterations, their count, and whether they sufficed.

        Once each row's step suits the solution, each of them gains more than a digit.
        """
        adjoint, last, spent = gradient, length(gradient) * torch.inf, 0
        while self.exact and spent < self.accuracy.max_iterations - 1:
            before, adjoint, spent = adjoint, gradient + self.pull_back(adjoint), spent + 1
            move = length(adjoint - before)
            far = self._far(move, adjoint)
            if not far.any() or (spent > 3 and (far & (move > last / 2)).any()):
                return adjoint, spent, not far.any()
            last = move
        return adjoint, spent, False

    def _far(self, move: Tensor, adjoint: Tensor) -> Tensor:
        return move > NEGLIGIBLE * self.accuracy.tol * length(adjoint)
