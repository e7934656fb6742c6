"""Least squares as a resolvent."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._support.checks import ConvergenceWarning, Scalar, refuse_onnx, refuse_tracing, transformed
from .._support.reuse import Reused
from .._support.tensors import broadcastable, matched, real_dtype, root, squared, tensor
from .._support.torch_internals import has_values
from ..linear import Identity, Linear
from ..linear.base import LinearLike, adjoint_at, is_entrywise, promoted
from .base import Prox, total
from .data_term import DataTerm, compared

Map = Callable[[Tensor], Tensor]
MOST_ITERATIONS = 5000  # of conjugate gradients


class LeastSquares(DataTerm, Prox):
    """f(x) = ½ Σ weight·(A x − target)². Its resolvent solves a linear system.

    Unlike `fields.LeastSquares`, it sets no limit on the step, so it suits an ill-conditioned A.

    A dense matrix is factorised once, for all steps, and again only when it or the weight changes.
    No operator, `Diagonal`, and `Fourier` of a complex x have closed forms. Any other operator
    takes conjugate gradients, which loop until they converge, so cannot be compiled or vmapped.
    Derivatives in a factorised or iterated operator are exact up to the second.

    Args:
        target: what A x should equal. Under a weight of 0 it is missing, and may be NaN.
        operator: A, as a matrix or from `torchpds.linear`. By default, the identity.
        weight: a number, or a tensor that broadcasts to A x.
    """

    supports_complex = keeps_precision = True

    def __init__(
        self,
        target: Scalar,
        operator: LinearLike | Tensor | None = None,
        weight: Scalar | None = None,
    ) -> None:
        super().__init__(target, operator, weight)
        self._factors: Reused[tuple[Tensor, ...]] = Reused()

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return is_entrywise(self.operator)

    def penalty(self, x: Tensor) -> Tensor:
        prediction, target, weight = compared(self, x)
        return weight * squared(prediction - target) / 2

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        A = Identity() if self.operator is None else self.operator
        prediction, target, weight = compared(self, v)
        if not self.separable:
            step = broadcastable(step, "step", v, [*v.shape[:1], *[1] * (v.ndim - 1)])
        if isinstance(A, Linear) and (x := A.least_squares(v, target, weight, step)) is not None:
            return x
        step, matrix = tensor(step, v), A.as_matrix() if isinstance(A, Linear) else None

        def shortfall(x: Tensor) -> Tensor:
            return v - x + step * adjoint_at(A, weight * (target - A(x)), v)

        if matrix is not None and prediction.is_complex() == v.is_complex():
            move, inverse = self._by_factors(matrix, v, target - prediction, weight, step)
        else:
            refuse_tracing("LeastSquares with this operator", "use fields.LeastSquares")
            inverse = _inverse(lambda x: x + step * adjoint_at(A, weight * A(x), v))
            move = inverse(shortfall(v).detach())
        x = (v + move).detach()
        if torch.is_grad_enabled() or transformed():
            # Newton steps of length zero: each makes one more order of derivatives exact.
            for _ in range(2):
                remainder = shortfall(x)
                x = x + inverse(remainder - remainder.detach())
        return x

    def _by_factors(
        self, matrix: Tensor, v: Tensor, misfit: Tensor, weight: Scalar, step: Tensor
    ) -> tuple[Tensor, Map]:
        """The move from v, and the system's inverse, from √weight·A = U diag(σ) Vᴴ."""
        refuse_onnx("LeastSquares", "it factorises a matrix")
        matrix, scale, step = promoted(matrix, v)[0], root(tensor(weight, v)), step.detach()
        if matrix.ndim == 3:
            matrix = matrix.reshape(len(matrix), *[1] * (v.ndim - 2), *matrix.shape[1:])
        U, sigma, Vh = self._factors(_svd, torch.atleast_1d(scale)[..., None] * matrix)
        damping = step * sigma / (1 + step * sigma.square())

        def inverse(r: Tensor) -> Tensor:
            return r - _times(damping * sigma * _times(r, Vh.mT), Vh.conj())

        return _times(damping * _times(scale * misfit, U.conj()), Vh.conj()), inverse


def _svd(matrix: Tensor) -> tuple[Tensor, ...]:
    """A NaN, on which it would raise, shows in A x anyway."""
    return tuple(torch.linalg.svd(torch.where(matrix.isfinite(), matrix, 0), full_matrices=False))


def _times(x: Tensor, matrix: Tensor) -> Tensor:
    return x @ matrix if matrix.ndim == 2 else (x.unsqueeze(-2) @ matrix).squeeze(-2)


def _inverse(system: Map) -> Map:
    solver = functools.partial(_conjugate_gradients, system)
    return lambda right: _SelfAdjoint.apply(right, solver)


class _SelfAdjoint(torch.autograd.Function):
    """Applies a constant, self-adjoint linear map, which is thus its own derivative."""

    @staticmethod
    def forward(x: Tensor, function: Map) -> Tensor:
        return function(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map], output: Tensor) -> None:
        ctx.function = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _SelfAdjoint.apply(gradient, ctx.function), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return _SelfAdjoint.apply(tangent, ctx.function)


def _conjugate_gradients(system: Map, right: Tensor) -> Tensor:
    if not has_values(right) or not right.numel():
        return right.clone()
    size = total(right.abs())
    size = matched(size + (size == 0), right)  # so that no square overflows
    residual = direction = right / size
    x, squares = 0 * residual, total(squared(residual))
    goal = torch.finfo(real_dtype(right)).eps ** 1.6 * squares
    for _ in range(MOST_ITERATIONS):
        if not (running := squares > goal).any():
            return x * size
        image = system(direction)
        stride = torch.where(running, squares / total((direction.conj() * image).real), 0)
        x, residual = x + stride * direction, residual - stride * image
        squares, before = total(squared(residual)), squares
        direction = residual + torch.where(running, squares / before, 0) * direction
    warnings.warn(
        "prox.LeastSquares could not solve its linear system; check the operator with "
        "torchpds.verify, or give it as a dense matrix.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return x * size
