"""Convolutions in one to three dimensions."""

import math

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, floating, one_of, tracing
from .._support.holder import register_value, remember
from .._support.tensors import in_float64, levelled, matched, root
from .base import Filters, Linear, Response, promoted
from .blur import circular_gains
from .borders import extend, fold
from .gains import largest_power
from .precision import correlate


class Convolution(Linear):
    """L x = kernel ⋆ x, as in `torch.nn.functional.conv1d` to `conv3d`, padded to x's size.

    As in those, it correlates: the kernel is not flipped, and its first axis makes output channels.
    For a point spread function, or a kernel for each sample, use `Blur`.

    The bound is the largest gain over the frequencies of a grid. With circular borders that is the
    exact norm. With zeros, L is a part of the circular convolution on the padded grid. Reflection
    reads a point near a border twice, so its bound is up to √2 times larger for each axis.

    Args:
        kernel: (out, in, *size), real or complex, for x of shape (batch, in, *extent).
        learn: make the kernel a parameter.
        padding_mode: what lies beyond the borders, as in `nn.Conv2d`: "zeros", "circular" or
            "reflect". With the last two, a kernel that sums to 1 keeps a constant image constant.
    """

    supports_complex = keeps_precision = True
    kernel: Tensor
    padding_mode = "zeros"

    def __init__(self, kernel: Tensor, learn: bool = False, padding_mode: str = "zeros") -> None:
        super().__init__()
        if floating(kernel, "kernel", allow_complex=True).ndim not in (3, 4, 5):
            raise ValueError(
                f"kernel must have shape (out, in, *size), not {tuple(kernel.shape)}; "
                "for one channel, use kernel[None, None]."
            )
        self.padding_mode = one_of(padding_mode, "padding_mode", ("zeros", "circular", "reflect"))
        held = nn.Parameter(kernel.detach().clone()) if learn else kernel
        register_value(self, "kernel", held, allow_complex=True)
        if learn:
            remember(self, copy=True)

    def multiply(self, x: Tensor) -> Tensor:
        return self._correlate(*promoted(self.kernel, x))

    def transpose(self, y: Tensor) -> Tensor:
        return self._convolve(*promoted(self.kernel, y))

    def bound(self, x: Tensor) -> Scalar:
        _check_channels(x, self.kernel, 1)
        kernel, extents = in_float64(self.kernel, x), x.shape[2:]
        if self.padding_mode == "circular":
            return root(largest_power(kernel, extents))
        grid = [extent + size - 1 for extent, size in zip(extents, kernel.shape[2:])]
        power = largest_power(kernel, grid)
        if self.padding_mode == "zeros":
            return root(power)
        # Two bounds hold: by how often a point is read, and by Schur's test on |L|*|L|.
        magnitudes, peak = levelled(kernel.abs())
        magnitudes = magnitudes.float()
        ones = magnitudes.new_ones(1, *x.shape[1:])
        reads = self._fold(self._extend(ones)).max()
        sums = self._convolve(magnitudes, self._correlate(magnitudes, ones)).max()
        return root(torch.minimum(power * reads, sums.double() * peak.square() * (1 + 1e-4)))

    def _correlate(self, kernel: Tensor, x: Tensor) -> Tensor:
        _check_channels(x, kernel, 1)
        if self.padding_mode == "zeros":
            return _zero_padded(
                x, kernel, [((size - 1) // 2, size // 2) for size in _sizes(kernel)]
            )
        return _zero_padded(self._extend(x), kernel, [(0, 0)] * (x.ndim - 2))

    def _convolve(self, kernel: Tensor, y: Tensor) -> Tensor:
        _check_channels(y, kernel, 0)
        flipped = kernel.conj().transpose(0, 1).flip(list(range(2, y.ndim)))
        if self.padding_mode == "zeros":
            return _zero_padded(
                y, flipped, [(size // 2, (size - 1) // 2) for size in _sizes(kernel)]
            )
        whole = _zero_padded(y, flipped, [(size - 1, size - 1) for size in _sizes(kernel)])
        return self._fold(whole)

    def frequency_response(self, x: Tensor) -> Response | None:
        if self.padding_mode != "circular" or self.kernel.shape[:2] != (1, 1):
            return None
        _check_channels(x, self.kernel, 1)
        flipped = self.kernel.flip(list(range(2, x.ndim)))
        return Response(
            circular_gains(matched(flipped, x), x.shape[2:]), x.ndim - 2, not flipped.is_complex()
        )

    def as_filters(self, x: Tensor) -> Filters:
        _check_channels(x, self.kernel, 1)
        return Filters(self.kernel, self.padding_mode, (len(x), len(self.kernel), *x.shape[2:]))

    def _extend(self, x: Tensor) -> Tensor:
        for axis, size in enumerate(_sizes(self.kernel), 2):
            x = extend(x, axis, (size - 1) // 2, size // 2, self.padding_mode)
        return x

    def _fold(self, padded: Tensor) -> Tensor:
        for axis, size in enumerate(_sizes(self.kernel), 2):
            padded = fold(padded, axis, (size - 1) // 2, size // 2, self.padding_mode)
        return padded

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}, padding_mode={self.padding_mode!r}"


def _sizes(kernel: Tensor) -> list[int]:
    return [int(size) for size in kernel.shape[2:]]


def _check_channels(x: Tensor, kernel: Tensor, axis: int) -> None:
    if x.ndim != kernel.ndim or x.shape[1] != kernel.shape[axis]:
        raise ValueError(
            f"x must have {kernel.ndim} axes and {kernel.shape[axis]} channels to match the "
            f"kernel, not shape {tuple(x.shape)}."
        )


def _zero_padded(x: Tensor, kernel: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    if x.is_cpu and x.ndim == 4 and not tracing() and x.numel() and _is_filter_bank(kernel):
        return _by_products(x, kernel, margins)
    if all(before == after for before, after in margins):
        return correlate(x, kernel, [before for before, _ in margins])
    return correlate(
        nn.functional.pad(x, [side for pair in margins[::-1] for side in pair]), kernel
    )


def _is_filter_bank(kernel: Tensor) -> bool:
    """Whether it joins one channel and many, of which there are about as many as taps."""
    fewer, more = sorted(kernel.shape[:2])
    return fewer == 1 and more >= max(8, math.prod(kernel.shape[2:]) / 2)


def _by_products(x: Tensor, kernel: Tensor, margins: list[tuple[int, int]]) -> Tensor:
    """A filter bank as a matrix product, since the CPU's convolutions pad one channel to eight."""
    (top, bottom), (left, right) = margins
    batch, (rows, columns) = x.shape[0], _sizes(kernel)
    height, width = x.shape[2] + top + bottom - rows + 1, x.shape[3] + left + right - columns + 1
    if kernel.shape[1] == 1:
        padded = nn.functional.pad(x, [left, right, top, bottom])
        patches = padded.unfold(2, height, 1).unfold(3, width, 1).reshape(batch, rows * columns, -1)
        return kernel.flatten(1).expand(batch, -1, -1).bmm(patches).unflatten(2, (height, width))
    shares = kernel[0].flip(1, 2).flatten(1).T.expand(batch, -1, -1).bmm(x.flatten(2))
    whole = (x.shape[2] + rows - 1, x.shape[3] + columns - 1)
    sums = nn.functional.fold(shares, whole, (rows, columns))
    return sums.narrow(2, rows - 1 - top, height).narrow(3, columns - 1 - left, width)
