"""Least squares as a resolvent."""

import torch
from torch import Tensor

from .._support.checks import Scalar, count, refuse_onnx, refuse_tracing
from .._support.recording import Map
from .._support.reuse import Reused
from .._support.tensors import broadcastable, matched, real_dtype, root, squared, tensor
from .._support.torch_internals import has_hooks
from ..linear import Identity, Linear
from ..linear.base import LinearLike, Operator, adjoint_at, deconvolution_by, is_entrywise, promoted
from ..linear.closed_forms import Deconvolution
from ..linear.physics import as_linear
from .base import Prox, Units
from .conjugate_gradients import conjugate_gradients
from .data_term import DataTerm, compared, without_missing
from .linear_systems import FixedSystem, with_derivatives

_IDENTITY = Identity()


class LeastSquares(DataTerm, Prox):
    """f(x) = ½ Σ weight·(A x − target)². Its resolvent solves a linear system.

    Unlike `fields.LeastSquares`, it sets no limit on the step, so it suits an ill-conditioned A.

    These have closed forms: no operator, a mask, a masked `Fourier`, a circular `Blur`, and that
    blur before `Subsample`; with a blur, the weight must not vary by pixel. A dense matrix is
    factorised once, for all steps, and again only when it or the weight changes. Any other operator
    takes conjugate gradients. Derivatives in a factorised or iterated operator are exact up to the
    second.

    Args:
        target: what A x should equal. Under a weight of 0 it is missing, and may be NaN.
        operator: A, as a matrix or from `torchpds.linear`. By default, the identity.
        weight: a number, or a tensor that broadcasts to A x.
        iterations: how many conjugate-gradient steps to take from v. With a count they compile and
            vmap, and their gradients are those of what was computed, but the resolvent is
            approximate. By default they run until they converge.
    """

    supports_complex = keeps_precision = True

    def __init__(
        self,
        target: Scalar,
        operator: Operator | Tensor | None = None,
        weight: Scalar | None = None,
        iterations: int | None = None,
    ) -> None:
        super().__init__(target, operator, weight)
        self.iterations = None if iterations is None else count(iterations, "iterations")
        self._factors: Reused[tuple[Tensor, ...]] = Reused()

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return is_entrywise(self.operator)

    def as_composite(self) -> tuple[Prox, LinearLike] | None:
        if self.operator is None:
            return None
        return least_squares_like(self, None), self.operator

    def penalty(self, x: Tensor) -> Tensor:
        prediction, target, weight = compared(self, x)
        return weight * squared(prediction - target) / 2

    def units(self, x: Tensor) -> Units:
        if self.operator is not None:  # then those of `as_composite` serve
            return Units()
        prediction, target, weight = compared(self, x)
        return Units(distance=(prediction - target) * tensor(weight, x).sign(), curvature=weight)

    def closed_form(self, v: Tensor, step: Scalar) -> Tensor | None:
        """The resolvent, if the operator has a closed form for it."""
        x = self._operator().least_squares(v, *_target_and_weight(self, v), step)
        if x is not None and x.shape != v.shape:
            compared(self, v)  # which says what does not fit
        return x

    def is_direct(self, x: Tensor) -> bool:
        with torch.no_grad():
            return self.separable or self.closed_form(x.detach(), 1.0) is not None

    def for_one_run(self, x0: Tensor) -> Prox:
        operator, (target, weight) = self._operator(), _target_and_weight(self, x0)
        if has_hooks(self) or self.separable or operator.orthonormal_rows:
            return self
        spectra = deconvolution_by(operator, x0, target, weight)
        return self if spectra is None else _Transformed(self, spectra, weight)

    def _operator(self) -> Linear:
        return _IDENTITY if self.operator is None else as_linear(self.operator)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        if not self.separable:
            step = broadcastable(step, "step", v, [*v.shape[:1], *[1] * (v.ndim - 1)])
        if (x := self.closed_form(v, step)) is not None:
            return x
        A, (prediction, target, weight) = self._operator(), compared(self, v)
        step, matrix = tensor(step, v), A.as_matrix()

        def normal(x: Tensor) -> Tensor:
            return x + step * adjoint_at(A, weight * A(x), v)

        def shortfall(x: Tensor) -> Tensor:
            return v - x + step * adjoint_at(A, weight * (target - A(x)), v)

        if matrix is not None and prediction.is_complex() == v.is_complex():
            move, inverse = self._by_factors(matrix, v, target - prediction, weight, step)
        elif self.iterations is not None:
            right = step * adjoint_at(A, weight * (target - prediction), v)
            return v + conjugate_gradients(normal, right, self.iterations)
        else:
            refuse_tracing("LeastSquares with this operator", "give it iterations=")
            system = FixedSystem(normal)
            with torch.no_grad():
                move = system.solve(shortfall(v).detach())
            inverse = system.inverse
        return with_derivatives(v + move, shortfall, inverse)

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


def _target_and_weight(term: DataTerm, like: Tensor) -> tuple[Scalar, Scalar]:
    weight = 1.0 if term.strength is None else term.strength.current(real_dtype(like))
    target, weight = (
        matched(u, like) if isinstance(u, Tensor) else u for u in (term.target, weight)
    )
    return target if term.strength is None else without_missing(target, weight), weight


class _Transformed(LeastSquares):
    """Holds the spectra of its target and its operator, so it serves only one run from x0."""

    def __init__(self, term: LeastSquares, spectra: Deconvolution, weight: Scalar) -> None:
        super().__init__(term.target, term.operator)
        self.strength, self.held = term.strength, (spectra, weight)

    def closed_form(self, v: Tensor, step: Scalar) -> Tensor:
        spectra, weight = self.held
        return spectra.solved(v, step * broadcastable(weight, "weight", v))


def least_squares_like(term: DataTerm, operator: LinearLike | None) -> LeastSquares:
    """With the term's target and its very weight, since checking a copy would make a GPU wait."""
    resolvent = LeastSquares(term.target, operator)
    resolvent.strength = term.strength
    return resolvent


def _svd(matrix: Tensor) -> tuple[Tensor, ...]:
    """A NaN, on which it would raise, shows in A x anyway."""
    return tuple(torch.linalg.svd(torch.where(matrix.isfinite(), matrix, 0), full_matrices=False))


def _times(x: Tensor, matrix: Tensor) -> Tensor:
    return x @ matrix if matrix.ndim == 2 else (x.unsqueeze(-2) @ matrix).squeeze(-2)
