"""Gradients of a fixed point, by the implicit function theorem."""

import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._tensors import full_precision
from .._torch_internals import has_values, in_vmap
from ..iteration import Iterate, State, iterate
from ..problem import Problem
from ..schemes import Scheme
from ..steps import Steps
from .anderson import Anderson
from .solution import Metric, length

ADJOINT_ITERATIONS = 20_000
REMEDY = 'use UnrolledPDS with gradient="unrolled" or "checkpoint"'


class ConvergenceWarning(RuntimeWarning):
    """A result, or its gradient, is not as accurate as was asked for."""


def differentiate_at(problem: Problem, scheme: Scheme, steps: Steps, state: State) -> Iterate:
    """One iteration from a fixed point, which gradients treat as a function of the problem."""

    def constant(value: Any) -> Any:
        return value.detach() if isinstance(value, Tensor) else value

    eta = tuple(constant(eta) for eta in steps.eta)
    steps = Steps(constant(steps.gamma), eta, constant(steps.relaxation), constant(steps.alpha))
    metric = Metric(State(state.z, state.w, steps.gamma, eta))

    def advance(flat: Tensor) -> Tensor:
        return metric.flatten(iterate(problem, scheme, steps, metric.unflatten(flat)).state)

    point = metric.flatten(state).detach()
    point = _FixedPoint.apply(advance(point), point, advance)
    return iterate(problem, scheme, steps, metric.unflatten(point))


def refuse_tracing(what: str) -> None:
    """Loops that stop on the data cannot be traced. Without fullgraph, they run eagerly."""
    if torch.compiler.is_compiling():
        raise NotImplementedError(f"{what} stops on the data, so it has no one graph; {REMEDY}.")
    if in_vmap():
        raise NotImplementedError(f"{what} does not support vmap; use the batch axis, or {REMEDY}.")


def warn_if_far(residual: Tensor) -> None:
    if has_values(residual) and (residual > 1e-3).any():
        warnings.warn(
            'gradient="implicit" assumes a fixed point, but the residual is above 1e-3; raise '
            'iterations, or use gradient="checkpoint".',
            ConvergenceWarning,
            stacklevel=2,
        )


class _FixedPoint(torch.autograd.Function):
    """Returns the point, and hands its image the v with v = g + Jᵀv, for a gradient g."""

    @staticmethod
    def forward(image: Tensor, point: Tensor, advance: Callable[[Tensor], Tensor]) -> Tensor:
        return point.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.advance = inputs[2]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Adjoint.apply(gradient, *ctx.saved_tensors, ctx.advance), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> NoReturn:
        raise NotImplementedError(f"Implicit gradients have no forward mode; {REMEDY}.")


class _Adjoint(torch.autograd.Function):
    """Solves for v. It takes the image only so that a second derivative arrives here, and fails."""

    @staticmethod
    def forward(gradient: Tensor, image: Tensor, point: Tensor, advance: Any) -> Tensor:
        if not has_values(gradient):
            return gradient.clone()
        return full_precision(_solve_adjoint, gradient, "gradient", point, advance)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> NoReturn:
        raise NotImplementedError(f"Implicit gradients have no second derivative; {REMEDY}.")

    @staticmethod
    def vmap(*arguments: Any) -> NoReturn:
        raise NotImplementedError(f"Implicit gradients do not support vmap or jacrev; {REMEDY}.")


def _solve_adjoint(gradient: Tensor, point: Tensor, advance: Callable[[Tensor], Tensor]) -> Tensor:
    """J is averaged, so this converges even where the duals are not unique and I − J singular."""
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        image = advance(point)
    eps, target = torch.finfo(gradient.dtype).eps, length(gradient)
    adjoint = result = gradient
    anderson, done = Anderson(gradient), torch.zeros_like(target, dtype=torch.bool)
    for _ in range(ADJOINT_ITERATIONS):
        mapped = gradient + torch.autograd.grad(image, point, adjoint, retain_graph=True)[0]
        result = torch.where(done, result, mapped)
        done |= ~(length(mapped - adjoint) > 1e-9 * target + 4 * eps * length(mapped))
        if done.all():
            return result
        adjoint = anderson.propose(adjoint, mapped)
    warnings.warn(
        f"The implicit gradient did not converge; the solution may not be unique, or not be "
        f"accurate enough. Lower tol, or {REMEDY}.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return result
