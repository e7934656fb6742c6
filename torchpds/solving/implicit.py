"""Gradients of a fixed point, by the implicit function theorem."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from .._support.checks import UNROLL_INSTEAD as REMEDY
from .._support.checks import ConvergenceWarning, Scalar
from .._support.tensors import full_precision
from .._support.torch_internals import has_values
from ..core.iteration import Iterate, State, iterate
from ..core.problem import Problem
from ..core.steps import Steps
from ..schemes import Scheme
from .anderson import Anderson
from .convergence import ConvergenceTest, View, window_after
from .metric import Metric, length

LOOSER = 10  # than the solution's tolerance, since gradients inherit its error anyway
FAR = 1e-3  # the residual above which a layer's output is no fixed point


class Accuracy(NamedTuple):
    """How far the backward pass goes."""

    tol: float = 1e-6
    max_iterations: int = 20_000


def differentiate_at(
    problem: Problem, scheme: Scheme, steps: Steps, state: State, accuracy: Accuracy
) -> Iterate:
    """One iteration from a fixed point, which gradients treat as a function of the problem."""

    def constant(value: Scalar) -> Scalar:
        return value.detach() if isinstance(value, Tensor) else value

    eta = tuple(constant(eta) for eta in steps.eta)
    steps = Steps(constant(steps.gamma), eta, constant(steps.relaxation), constant(steps.alpha))
    metric = Metric(State(state.z, state.w, steps.gamma, eta))

    def advance(flat: Tensor) -> Tensor:
        return metric.flatten(iterate(problem, scheme, steps, metric.unflatten(flat)).state)

    point = metric.flatten(state).detach()
    primal = sum(metric.sizes[: len(state.z)])
    solver = functools.partial(_solve_adjoint, advance=advance, primal=primal, accuracy=accuracy)
    point = _FixedPoint.apply(advance(point), point, solver)
    return iterate(problem, scheme, steps, metric.unflatten(point))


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
    def forward(image: Tensor, point: Tensor, solver: Callable[..., Tensor]) -> Tensor:
        return point.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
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
    def forward(
        gradient: Tensor, image: Tensor, point: Tensor, solver: Callable[..., Tensor]
    ) -> Tensor:
        if not has_values(gradient):
            return gradient.clone()
        return full_precision(solver, gradient, "gradient", point)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[object, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> NoReturn:
        raise NotImplementedError(f"Implicit gradients have no second derivative; {REMEDY}.")

    @staticmethod
    def vmap(*arguments: object) -> NoReturn:
        raise NotImplementedError(f"Implicit gradients do not support vmap or jacrev; {REMEDY}.")


def _solve_adjoint(
    gradient: Tensor,
    point: Tensor,
    advance: Callable[[Tensor], Tensor],
    primal: int,
    accuracy: Accuracy,
) -> Tensor:
    """J is averaged, so this converges even where the duals are not unique and I − J singular.

    There v can creep along the duals long after the gradients have settled. So it is judged by its
    first `primal` columns, which belong to z.
    """
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        image = advance(point)
    adjoint = result = gradient
    anderson, done = Anderson(gradient), torch.zeros_like(gradient[:, :1], dtype=torch.bool)
    test, next_check = (
        ConvergenceTest(LOOSER * accuracy.tol, torch.finfo(gradient.dtype).eps, gradient),
        1,
    )
    floor = length(gradient).clamp_min(torch.finfo(gradient.dtype).tiny)
    for iteration in range(1, accuracy.max_iterations + 1):
        mapped = gradient + torch.autograd.grad(image, point, adjoint, retain_graph=True)[0]
        adjoint = anderson.propose(adjoint, mapped)
        if iteration in (next_check, accuracy.max_iterations):
            next_check, v = iteration + window_after(iteration), anderson.image
            view = View(v[:, :primal], torch.maximum(length(v[:, :primal]), floor))
            residual, converged = test.update(iteration, anderson.best, length(v), [view])
            result = torch.where(done, result, v)
            done = done | converged | residual.isnan()
            if done.all():
                return result
    if not (done | (residual <= test.tol)).all():
        warnings.warn(
            f"The implicit gradient did not converge in {iteration} iterations; the solution may "
            f"not be unique. Raise max_iterations, or {REMEDY}.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result
