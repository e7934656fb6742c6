"""Finite differences."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.checks import Scalar, count, tracing
from .._support.tensors import in_float64
from .base import Band, Filters, Linear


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

    The norm is exact for order 1, and the product of the factors' norms beyond.
    """

    supports_complex = keeps_precision = True

    def __init__(self, order: int = 1, dim: int = -1) -> None:
        super().__init__()
        self.order, self.dim = count(order, "order"), dim

    def multiply(self, x: Tensor) -> Tensor:
        if not -x.ndim <= self.dim < x.ndim or x.shape[self.dim] < self.order:
            raise ValueError(
                f"x needs at least order={self.order} points along dim={self.dim}, but has "
                f"shape {tuple(x.shape)}."
            )
        for _ in range(self.order):
            x = x.diff(dim=self.dim)
        return x

    def transpose(self, y: Tensor) -> Tensor:
        for _ in range(self.order):
            y = _pad(y, self.dim, 1, 0) - _pad(y, self.dim, 0, 1)
        return y

    def bound(self, x: Tensor) -> Scalar:
        return math.prod([difference_norm(x.shape[self.dim] - k, x) for k in range(self.order)])

    def band(self, x: Tensor) -> Band:
        return Band(self.dim, 0, self.order)

    def magnitudes(self, x: Tensor) -> Linear:
        return _Sums(self.order, self.dim)

    def extra_repr(self) -> str:
        return f"order={self.order}, dim={self.dim}"


class _Sums(Difference):
    """(L x)ᵢ = xᵢ₊₁ + xᵢ, applied `order` times."""

    def multiply(self, x: Tensor) -> Tensor:
        for _ in range(self.order):
            x = _pad(x, self.dim, -1, 0) + _pad(x, self.dim, 0, -1)
        return x

    def transpose(self, y: Tensor) -> Tensor:
        for _ in range(self.order):
            y = _pad(y, self.dim, 1, 0) + _pad(y, self.dim, 0, 1)
        return y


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
