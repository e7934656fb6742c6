"""Least squares as a resolvent."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._support.checks import ConvergenceWarning, Scalar, refuse_onnx, refuse_tracing, transformed
from .._support.recording import Map, recorded_pullback
from .._support.reuse import Reused
from .._support.tensors import broadcastable, matched, real_dtype, root, squared, tensor
from .._support.torch_internals import has_values
from ..linear import Identity, Linear
from ..linear.base import LinearLike, adjoint_at, is_entrywise, promoted
from .base import Prox, total
from .data_term import DataTerm, compared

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

    def as_composite(self) -> tuple[Prox, LinearLike] | None:
        if self.operator is None:
            return None
        return LeastSquares(self.target, None, self.weight), self.operator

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
            system = _System(lambda x: x + step * adjoint_at(A, weight * A(x), v))
            with torch.no_grad():
                move = system.solve(shortfall(v).detach())
            inverse = system.inverse
        x = (v + move).detach()
        if torch.is_grad_enabled() or transformed():
            # Newton steps of length zero: each makes one more order of derivatives exact.
            for _ in range(2):
                remainder = shortfall(x)
                if not remainder.requires_grad and not transformed():
                    break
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


class _System:
    """A constant, self-adjoint, positive definite map."""

    def __init__(self, apply: Map) -> None:
        self.apply, self.recorded = apply, False

    def record(self, like: Tensor) -> None:
        """Fix the map as it is now, for the backward pass. It is its own transpose."""
        if not self.recorded:
            self.apply, self.recorded = recorded_pullback(self.apply, like), True

    def solve(self, right: Tensor) -> Tensor:
        return _conjugate_gradients(self.apply, right)

    def inverse(self, right: Tensor) -> Tensor:
        """`solve`, with derivatives."""
        return _Inverse.apply(right, self)


class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(right: Tensor, system: _System) -> Tensor:
        system.record(right)
        return system.solve(right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _System], output: Tensor) -> None:
        ctx.system = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.system.inverse(gradient), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.system.inverse(tangent)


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
