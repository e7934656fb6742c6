"""Orthonormal wavelet transforms."""

import functools
import math

import torch
from torch import Tensor

from .._support.checks import Scalar, capturing, count, readable, tracing
from .._support.torch_internals import constant_when_compiled
from .base import Linear
from .borders import extend

Table = tuple[tuple[float, float], ...]


class Wavelet(Linear):
    """The orthonormal wavelet transform over the last `dims` axes, with periodic borders.

    The coefficients have the shape of x, laid out as by PyWavelets' `coeffs_to_array` in the mode
    "periodization": the coarsest come first along each axis.

    Args:
        name: an orthogonal wavelet of PyWavelets, such as "haar", "db4", "sym8" or "coif2".
        levels: how often it halves the axes, which 2**levels must divide.
    """

    supports_complex = keeps_precision = orthonormal_rows = True

    def __init__(self, name: str = "db4", levels: int = 3, dims: int = 2) -> None:
        super().__init__()
        self.name, self.levels, self.dims = name, count(levels, "levels"), count(dims, "dims")
        self.analysis, self.synthesis = _tables(name)

    def multiply(self, x: Tensor) -> Tensor:
        return self._analyse(self._checked(x), _beside(self.analysis, x), self.levels)

    def transpose(self, y: Tensor) -> Tensor:
        return self._synthesise(self._checked(y), _beside(self.synthesis, y), self.levels)

    def bound(self, x: Tensor) -> Scalar:
        return 1 + 1e-9  # some of the filters are known to eleven digits

    def _analyse(self, x: Tensor, table: Tensor, levels: int) -> Tensor:
        for _ in range(self.dims):  # each turn brings another axis to the end
            x = _pairs(x, table).mT.flatten(-2).movedim(-1, -self.dims)
        if levels == 1:
            return x
        return self._with_coarse(x, self._analyse(x[self._coarse(x)], table, levels - 1))

    def _synthesise(self, y: Tensor, table: Tensor, levels: int) -> Tensor:
        if levels > 1:
            y = self._with_coarse(y, self._synthesise(y[self._coarse(y)], table, levels - 1))
        for _ in range(self.dims):
            interleaved = y.unflatten(-1, (2, -1)).mT.flatten(-2)
            y = _pairs(interleaved, table).flatten(-2).movedim(-1, -self.dims)
        return y

    def _coarse(self, x: Tensor) -> tuple[slice, ...]:
        return tuple(
            slice(size // 2 if axis >= x.ndim - self.dims else None)
            for axis, size in enumerate(x.shape)
        )

    def _with_coarse(self, x: Tensor, coarse: Tensor) -> Tensor:
        x = x.clone()
        x[self._coarse(x)] = coarse
        return x

    def _checked(self, x: Tensor) -> Tensor:
        if x.ndim <= self.dims or any(size % 2**self.levels for size in x.shape[-self.dims :]):
            raise ValueError(
                f"x needs a batch axis, and {self.dims} last axes that {2**self.levels} divides, "
                f"not shape {tuple(x.shape)}; pad or crop it, or use fewer levels."
            )
        return x

    def extra_repr(self) -> str:
        return f"{self.name!r}, levels={self.levels}, dims={self.dims}"


def _beside(table: Table, x: Tensor) -> Tensor:
    """As a tensor like x. It is kept, since a copy from the host makes a GPU wait."""
    usable = readable(x) or capturing(x)
    return _kept(table, x.dtype, x.device) if usable else x.new_tensor(table)


@functools.lru_cache(64)
def _kept(table: Table, dtype: torch.dtype, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(table, dtype=dtype, device=device)


def _pairs(x: Tensor, table: Tensor) -> Tensor:
    """For each pair of entries along the last axis, the window round it times the table."""
    # Several pairs at a time, by a banded matrix, which is a far faster product.
    taps, block = table.shape[0], 2 if tracing() else math.gcd(x.shape[-1], 16)
    shifted = [torch.constant_pad_nd(table, [0, 0, i, block - 2 - i]) for i in range(0, block, 2)]
    margin = taps // 2 - 1
    windows = extend(x, -1, margin, margin, "circular").unfold(-1, block + taps - 2, block)
    return (windows.contiguous() @ torch.cat(shifted, 1)).flatten(-2).unflatten(-1, (-1, 2))


@constant_when_compiled
def _tables(name: str) -> tuple[Table, Table]:
    """What turns a window of samples into a pair of coefficients, and the other way round."""
    import pywt

    known = name in pywt.wavelist(kind="discrete") and name != "dmey"  # which is only nearly so
    if not known or not pywt.Wavelet(name).orthogonal:
        raise ValueError(f'name must be an orthogonal wavelet, such as "db4", not {name!r}.')
    analysis = tuple(zip(*(taps[::-1] for taps in pywt.Wavelet(name).filter_bank[:2])))
    length, reach = len(analysis), len(analysis) // 4

    def tap(index: int, band: int) -> float:
        return analysis[index][band] if 0 <= index < length else 0.0

    starts = [length // 2 - 1 - 2 * shift for shift in range(-reach, reach + 1)]
    return analysis, tuple((tap(i, band), tap(i + 1, band)) for i in starts for band in (0, 1))
