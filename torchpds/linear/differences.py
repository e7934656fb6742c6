"""Finite differences."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.checks import Scalar, count, tracing
from .._support.holder import register_value
from .._support.tensors import in_float64, per_sample, root, tensor
from .base import Band, Filters, Linear, largest
from .times import divisions, gaps_between


def difference_norm(points: int | Tensor, like: Tensor) -> Scalar:
    """The norm of first differences on d points: √(2 − 2cos((d − 1)π/d)).

    It is a number, unless d is a tensor or may change after tracing.
    """
    if not isinstance(points, Tensor) and not tracing():
        return 2 * math.cos(math.pi / (2 * points)) if points > 1 else 0.0
    d = in_float64(points, like) if isinstance(points, Tensor) else in_float64(1, like) * points
    return 2 * (math.pi / 2 / d.clamp_min(1)).cos() * (d > 1)


def _pad(x: Tensor, dim: int, before: int, after: int) -> Tensor:
    return torch.constant_pad_nd(x, [0, 0] * (x.ndim - 1 - dim % x.ndim) + [before, after])


class Difference(Linear):
    """(L x)ᵢ = xᵢ₊₁ − xᵢ along `dim`, applied `order` times: d points give d − order.

    The norm is exact for order 1, and the product of the factors' norms beyond. With `times`, it
    comes from the row sums of |L|ᵀ|L|.

    Args:
        times: those of the points: (d,), or (batch, d) for each series. Order 1 then gives the
            slopes Δx/Δt, and order 2 the differences of those. Higher orders vanish on polynomials
            of a lower degree, as in trend filtering (Tibshirani, 2014). Times must increase, except
            in padding at either end, where they are NaN, 0, or repeat the nearest one. A row that
            reads across such a gap is 0.
    """

    supports_complex = keeps_precision = True
    _sign = -1

    def __init__(self, order: int = 1, dim: int = -1, times: Tensor | None = None) -> None:
        super().__init__()
        self.order, self.dim = count(order, "order"), dim
        if times is not None:  # whose gaps keep their digits if the module is cast
            register_value(self, "gaps", gaps_between(times))

    def multiply(self, x: Tensor) -> Tensor:
        if not -x.ndim <= self.dim < x.ndim or x.shape[self.dim] < self.order:
            raise ValueError(
                f"x needs at least order={self.order} points along dim={self.dim}, but has "
                f"shape {tuple(x.shape)}."
            )
        for factor in self._factors(x, x.shape[self.dim]):
            if self._sign < 0:
                x = x.diff(dim=self.dim)
            else:
                x = _pad(x, self.dim, -1, 0) + _pad(x, self.dim, 0, -1)
            x = x if factor is None else factor * x
        return x

    def transpose(self, y: Tensor) -> Tensor:
        for factor in self._factors(y, y.shape[self.dim] + self.order)[::-1]:
            y = y if factor is None else factor * y
            y = _pad(y, self.dim, 1, 0).add(_pad(y, self.dim, 0, 1), alpha=self._sign)
        return y

    def bound(self, x: Tensor) -> Scalar:
        if hasattr(self, "gaps"):
            sums, ones = self.magnitudes(x), torch.ones_like(in_float64(x.real, x))
            first = sums(ones)
            unit = first.detach().flatten(1).sum(1).clamp_min(torch.finfo(ones.dtype).tiny)
            peak = largest(sums.adjoint(first / per_sample(unit, first)), ones)
            return root(tensor(peak, ones)) * unit.sqrt()
        return math.prod([difference_norm(x.shape[self.dim] - k, x) for k in range(self.order)])

    def band(self, x: Tensor) -> Band:
        return Band(self.dim, 0, self.order)

    def magnitudes(self, x: Tensor) -> Linear:
        sums = _Sums(self.order, self.dim)
        if hasattr(self, "gaps"):
            sums.gaps = self.gaps
        return sums

    def _factors(self, x: Tensor, points: int) -> Sequence[Tensor | None]:
        """What multiplies the result of each difference."""
        gaps = getattr(self, "gaps", None)
        if gaps is None:
            return [None] * self.order
        axis = self.dim % x.ndim
        if gaps.shape[-1] + 1 != points or not axis or gaps.shape[0] not in (1, x.shape[0]):
            raise ValueError(
                f"times has {gaps.shape[-1] + 1} points for {gaps.shape[0]} series, but x has "
                f"{points} along dim={self.dim} and a batch of {x.shape[0]}; give one for each."
            )
        return [
            tensor(factor, x.real).reshape(
                factor.shape[0], *[1] * (axis - 1), factor.shape[1], *[1] * (x.ndim - 1 - axis)
            )
            for factor in divisions(gaps, self.order)
        ]

    def extra_repr(self) -> str:
        return f"order={self.order}, dim={self.dim}" + ", with times" * hasattr(self, "gaps")


class _Sums(Difference):
    """The same with xᵢ₊₁ + xᵢ."""

    _sign = 1


class Gradient(Linear):
    """Forward differences along each of the last `dims` axes, with 0 at the far edge.

    They are stacked on a new axis before those: (..., H, W) gives (..., 2, H, W). The norm is
    exact: the root of the sum of each axis's squared norm.

    Args:
        spacing: the distance between points, which divides the differences: one, or one an axis.
    """

    supports_complex = keeps_precision = True

    def __init__(self, dims: int = 2, spacing: float | Sequence[float] = 1.0) -> None:
        super().__init__()
        self.dims = count(dims, "dims")
        given = (
            torch.as_tensor(spacing).tolist()
            if isinstance(spacing, Tensor | np.ndarray)
            else spacing
        )
        self.spacing = tuple(map(float, given if isinstance(given, Sequence) else [given] * dims))
        if len(self.spacing) != dims or not all(0 < gap < math.inf for gap in self.spacing):
            raise ValueError(f"spacing must be one positive number, or {dims}, not {spacing}.")

    def multiply(self, x: Tensor) -> Tensor:
        if x.ndim <= self.dims:
            raise ValueError(f"x needs a batch axis and {self.dims} more, not {tuple(x.shape)}.")
        parts = [
            _pad(_over(x.diff(dim=axis), gap), axis, 0, 1)
            for axis, gap in enumerate(self.spacing, -self.dims)
        ]
        return torch.stack(parts, -self.dims - 1)

    def transpose(self, y: Tensor) -> Tensor:
        parts = [
            _pad(_over(part.narrow(axis, 0, part.shape[axis] - 1), gap), axis, 1, 1).diff(dim=axis)
            for axis, (part, gap) in enumerate(
                zip(y.unbind(-self.dims - 1), self.spacing), -self.dims
            )
        ]
        return -sum(parts[1:], parts[0])

    def bound(self, x: Tensor) -> Scalar:
        pairs = zip(x.shape[-self.dims :], self.spacing)
        return sum((difference_norm(size, x) / gap) ** 2 for size, gap in pairs) ** 0.5

    def as_filters(self, x: Tensor) -> Filters | None:
        if not self.dims <= 3 or x.ndim <= self.dims or x.is_complex():
            return None
        shape = (*x.shape[: -self.dims], self.dims, *x.shape[-self.dims :])
        return Filters(torch.from_numpy(_stencil(self.spacing)).to(x, copy=True), "edge", shape)

    def extra_repr(self) -> str:
        return f"dims={self.dims}" + f", spacing={self.spacing}" * (set(self.spacing) != {1})


@functools.lru_cache(16)
def _stencil(spacing: tuple[float, ...]) -> np.ndarray:
    kernel = np.zeros((len(spacing), 1, *[2] * len(spacing)))
    for axis, gap in enumerate(spacing):
        kernel[(axis, 0, *[0] * len(spacing))] = -1 / gap
        kernel[(axis, 0, *[int(other == axis) for other in range(len(spacing))])] = 1 / gap
    return kernel


def _over(x: Tensor, gap: float) -> Tensor:
    return x if gap == 1 else x / gap
