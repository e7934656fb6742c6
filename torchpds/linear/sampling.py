"""Operators that pick entries, or copy them."""

import torch
from torch import Tensor

from .._support.checks import Scalar, count, floating
from .._support.holder import register_value
from .._support.tensors import levelled, matched, real_dtype, root, rows, squared
from .base import Band, Linear, Part


class Subsample(Linear):
    """L x = x[..., ::factor, ::factor]. For super-resolution, write `Subsample(2) @ Blur(kernel)`.

    Called alone, the adjoint returns a multiple of the factor. In a problem it returns x's size.
    """

    supports_complex = keeps_precision = orthonormal_rows = True

    def __init__(self, factor: int) -> None:
        super().__init__()
        self.factor = count(factor, "factor")

    @property
    def subsampling(self) -> int:  # type: ignore[override]
        return self.factor

    def multiply(self, x: Tensor) -> Tensor:
        return _images(x)[..., :: self.factor, :: self.factor]

    def transpose(self, y: Tensor) -> Tensor:
        gaps = self.factor - 1
        spaced = torch.constant_pad_nd(_images(y)[..., None, :, None], [0, gaps, 0, 0, 0, gaps])
        return spaced.flatten(-2).flatten(-3, -2)

    def transpose_at(self, y: Tensor, x: Tensor) -> Tensor:
        return self.adjoint(y)[..., : x.shape[-2], : x.shape[-1]]

    def bound(self, x: Tensor) -> Scalar:
        return 1.0

    def extra_repr(self) -> str:
        return f"factor={self.factor}"


def _images(x: Tensor) -> Tensor:
    if x.ndim < 3:
        raise ValueError(f"Subsample needs a batch axis and 2 more, not shape {tuple(x.shape)}.")
    return x


class Select(Linear):
    """One part of x, so that a problem can have several unknowns.

    Args:
        index: as in indexing, a number drops the axis, and a slice keeps it.
        size: how many entries x has along the axis.
        dim: the axis, which must not be the batch's.
    """

    supports_complex = keeps_precision = orthonormal_rows = True

    def __init__(self, index: int | slice, size: int, dim: int = 1) -> None:
        super().__init__()
        self.size, self.dim, self.drops = count(size, "size"), dim, not isinstance(index, slice)
        if isinstance(index, slice):
            self.start, self.stop, stride = index.indices(size)
        else:
            self.start, stride = count(index, "index", -size) + size * (index < 0), 1
            self.stop = self.start + 1
        if stride != 1 or not self.start < self.stop <= size or dim == 0:
            raise ValueError(
                f"index must pick consecutive entries of the {size} along an axis other than the "
                f"batch's, not {index} along dim={dim}."
            )

    def multiply(self, x: Tensor) -> Tensor:
        if not -x.ndim < self.dim < x.ndim or x.shape[self.dim] != self.size:
            raise ValueError(
                f"x must have size={self.size} entries along dim={self.dim}, not {tuple(x.shape)}."
            )
        part = x.narrow(self.dim, self.start, self.stop - self.start)
        return part.squeeze(self.dim) if self.drops else part

    def transpose(self, y: Tensor) -> Tensor:
        y = y.unsqueeze(self.dim) if self.drops else y
        later = [0, 0] * (y.ndim - 1 - self.dim % y.ndim)
        return torch.constant_pad_nd(y, [*later, self.start, self.size - self.stop])

    def bound(self, x: Tensor) -> Scalar:
        return 1.0

    def reads(self, x: Tensor) -> Part:
        return Part(self.dim % x.ndim, frozenset(range(self.start, self.stop)))

    def band(self, x: Tensor) -> Band | None:
        return None if self.drops else Band(self.dim, self.start, self.start)

    def magnitudes(self, x: Tensor) -> Linear:
        return self

    def extra_repr(self) -> str:
        index = self.start if self.drops else f"{self.start}:{self.stop}"
        return f"{index}, size={self.size}, dim={self.dim}"


class Coils(Linear):
    """L x = maps·x, from (batch, 1, ...) to (batch, coils, ...). Its bound is exact.

    Multi-coil MRI is `mask * Fourier() @ Coils(maps)`.

    Args:
        maps: each coil's sensitivity, as (coils, ...) or (batch or 1, coils, ...).
    """

    supports_complex = keeps_precision = True
    maps: Tensor

    def __init__(self, maps: Tensor) -> None:
        super().__init__()
        register_value(self, "maps", floating(maps, "maps", allow_complex=True), allow_complex=True)

    def multiply(self, x: Tensor) -> Tensor:
        return self._fitted(x, "x") * x

    def transpose(self, y: Tensor) -> Tensor:
        return (self._fitted(y, "y").conj() * y).sum(1, keepdim=True)

    def bound(self, x: Tensor) -> Scalar:
        shares, peak = levelled(self._fitted(x, "x"))
        largest = peak * root(rows(squared(shares).sum(1)).amax(1)).squeeze(0)
        return largest * (1 + 4 * torch.finfo(real_dtype(x)).eps)

    def _fitted(self, x: Tensor, name: str) -> Tensor:
        maps = self.maps if self.maps.ndim == x.ndim else self.maps[None]
        fits = x.ndim > 1 and maps.ndim == x.ndim and maps.shape[2:] == x.shape[2:]
        if (
            not fits
            or x.shape[1] != (1 if name == "x" else maps.shape[1])
            or (maps.shape[0] != 1 and maps.shape[0] != x.shape[0])
        ):
            raise ValueError(
                f"Maps of shape {tuple(self.maps.shape)} do not fit {name} of shape "
                f"{tuple(x.shape)}; x must be (batch, 1, ...), and y (batch, coils, ...)."
            )
        return matched(maps, x)
