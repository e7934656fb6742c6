"""Blurs of images and volumes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, exporting_to_onnx, floating, one_of
from .._support.holder import register_value, remember
from .._support.reuse import Reused
from .._support.tensors import in_float64, root, rows
from .base import Linear, Response, promoted
from .borders import extend, fold
from .closed_forms import fast_size, from_spectrum, half_spectrum, spectrum
from .precision import correlate

BOUNDARIES = ("circular", "zeros", "reflect", "replicate", "valid")
EXTENDED = ("circular", "reflect", "replicate")  # with the image's own pixels
MOST_DIRECT_TAPS = 9
REFINEMENTS = 6  # of the bound with borders


class Gains(NamedTuple):
    """The frequency response, and what multiplies the spectrum of x and of y."""

    whole: Tensor
    forward: Tensor
    adjoint: Tensor


class Blur(Linear):
    """L x = kernel ∗ x: a true convolution of each channel, as in `scipy.ndimage.convolve`.

    x is (batch, channels, height, width), or has a depth before those two. The kernel's centre is
    at index size // 2. `Convolution` differs: it correlates, and mixes channels.

    Args:
        kernel: (h, w) or (d, h, w); or (batch or 1, channels or 1, ...) for a kernel for each
            sample or channel. It may be complex, and passes gradients.
        boundary: what lies beyond the borders: "circular", "zeros", "replicate", which repeats the
            border pixel, or "reflect", which mirrors without repeating it. "valid" keeps only the
            outputs that need none.
        learn: make the kernel a parameter.
    """

    supports_complex = keeps_precision = True
    kernel: Tensor

    def __init__(self, kernel: Tensor, boundary: str = "circular", learn: bool = False) -> None:
        super().__init__()
        if (
            floating(kernel, "kernel", allow_complex=True).ndim not in (2, 3, 4, 5)
            or not kernel.numel()
        ):
            raise ValueError(
                "kernel must have shape (h, w) or (d, h, w), after (batch or 1, channels or 1) if "
                f"it differs by those, not {tuple(kernel.shape)}."
            )
        self.boundary, self.axes = one_of(boundary, "boundary", BOUNDARIES), 2 + kernel.ndim % 2
        held = nn.Parameter(kernel.detach().clone()) if learn else kernel
        register_value(self, "kernel", held, allow_complex=True)
        if learn:
            remember(self, copy=True)
        self._gains: Reused[Gains] = Reused()
        self._bound: Reused[Tensor] = Reused()

    def multiply(self, x: Tensor) -> Tensor:
        return self._blur(*promoted(self._fitted(x), x), self._gains)

    def transpose(self, y: Tensor) -> Tensor:
        return self._spread(*promoted(self._fitted(y, output=True), y), self._gains)

    def bound(self, x: Tensor) -> Scalar:
        extents = list(x.shape[2:])
        kernel = in_float64(self._fitted(x), x)
        bound = self._bound.unless_learned(lambda k: self._norms(k, extents), kernel, extents)
        return bound.squeeze(0) * (1 + 1e-14)

    def frequency_response(self, x: Tensor) -> Response | None:
        if self.boundary != "circular":
            return None
        gains = _gains(promoted(self._fitted(x), x)[0], x.shape[2:], self._gains).whole
        return Response(gains, self.axes, not self.kernel.is_complex())

    def _fitted(self, x: Tensor, output: bool = False) -> Tensor:
        """The kernel with all its axes, checked against x."""
        kernel = self.kernel if self.kernel.ndim > 3 else self.kernel[None, None]
        if x.ndim != kernel.ndim or any(
            k != 1 and k != n for k, n in zip(kernel.shape[:2], x.shape)
        ):
            raise ValueError(
                f"A kernel of shape {tuple(self.kernel.shape)} blurs (batch, channels) and "
                f"{self.axes} more axes, not shape {tuple(x.shape)}; for a kernel for each sample, "
                "give (batch, 1, h, w)."
            )
        short = any(n < k for k, n in zip(kernel.shape[2:], x.shape[2:]))
        if self.boundary == "valid" and short and not output:
            raise ValueError(
                f'With boundary="valid", x must be at least as large as the kernel, '
                f"{tuple(kernel.shape[2:])}, not {tuple(x.shape[2:])}."
            )
        return kernel

    def _is_direct(self, x: Tensor) -> bool:
        """Whether to do without the FFT, which is the faster unless it must pad for a few taps."""
        few = math.prod(self.kernel.shape[-self.axes :]) <= MOST_DIRECT_TAPS
        symbolic = not all(isinstance(size, int) for size in x.shape[2:])
        return (few and self.boundary != "circular") or symbolic or exporting_to_onnx()

    def _blur(self, kernel: Tensor, x: Tensor, kept: Reused[Gains]) -> Tensor:
        sizes, direct = kernel.shape[2:], self._is_direct(x)
        if self.boundary == "circular" and not direct:
            return _filtered(x, kernel, x.shape[2:], kept)
        for axis, size in enumerate(sizes, 2):
            if self.boundary in EXTENDED:
                x = extend(x, axis, (size - 1) // 2, size // 2, self.boundary)
        zeros = [((s - 1) // 2, s // 2) if self.boundary == "zeros" else (0, 0) for s in sizes]
        if direct:
            return _correlated(_padded(x, zeros), kernel.flip(list(range(2, x.ndim))))
        grid = [fast_size(n + after) for n, (_, after) in zip(x.shape[2:], zeros)]
        margins = [
            (before - (s - 1) // 2, after - s // 2) for s, (before, after) in zip(sizes, zeros)
        ]
        whole = _filtered(x, kernel, grid, kept)
        return _padded(whole, [(a, n + b - g) for (a, b), n, g in zip(margins, x.shape[2:], grid)])

    def _spread(self, kernel: Tensor, y: Tensor, kept: Reused[Gains]) -> Tensor:
        """The adjoint of `_blur`."""
        sizes, direct = kernel.shape[2:], self._is_direct(y)
        if self.boundary == "circular" and not direct:
            return _filtered(y, kernel, y.shape[2:], kept, adjoint=True)
        if direct:
            same = self.boundary == "zeros"
            margins = [(s // 2, (s - 1) // 2) if same else (s - 1, s - 1) for s in sizes]
            x = _correlated(_padded(y, margins), kernel.conj())
        else:
            if self.boundary != "zeros":
                y = _padded(y, [((s - 1) // 2, s // 2) for s in sizes])
            extra = [s // 2 if self.boundary == "zeros" else 0 for s in sizes]
            grid = [fast_size(n + more) for n, more in zip(y.shape[2:], extra)]
            whole = _filtered(y, kernel, grid, kept, adjoint=True)
            x = _padded(whole, [(0, n - g) for n, g in zip(y.shape[2:], grid)])
        for axis, size in enumerate(sizes, 2):
            if self.boundary in EXTENDED:
                x = fold(x, axis, (size - 1) // 2, size // 2, self.boundary)
        return x

    def _norms(self, kernel: Tensor, extents: Sequence[int]) -> Tensor:
        """A bound for each of the kernel's samples."""
        magnitudes, sizes = kernel.abs(), kernel.shape[2:]
        ones = magnitudes.new_ones(*kernel.shape[:2], *extents)
        if exporting_to_onnx():  # which has no FFT; for a nonnegative kernel this is the same
            gain = magnitudes.flatten(2).sum(2).amax(1)
        else:
            grid = [n if self.boundary == "circular" else n + s - 1 for n, s in zip(extents, sizes)]
            gain = rows(circular_gains(kernel, grid).abs()).amax(1)
        if self.boundary == "circular":
            return gain
        # Schur's test bounds the norm of |L|, and so of L, for any positive vector.
        kept: Reused[Gains] = Reused()
        vector, schur = ones, gain
        for _ in range(REFINEMENTS):
            image = self._spread(magnitudes, self._blur(magnitudes, vector, kept), kept)
            schur = root(rows(image / vector).amax(1) * (1 + 1e-9))
            peak = rows(image).amax(1).reshape(-1, *[1] * (image.ndim - 1))
            vector = image / (peak + (peak == 0)) + 1e-4
        if self.boundary in EXTENDED:  # which reads some points more than once
            for axis, size in enumerate(sizes, 2):
                margins = (size - 1) // 2, size // 2
                ones = extend(ones, axis, *margins, self.boundary)
                ones = fold(ones, axis, *margins, self.boundary)
            gain = gain * ones.max().sqrt()
        return torch.minimum(gain, schur)

    def extra_repr(self) -> str:
        return f"kernel={tuple(self.kernel.shape)}, boundary={self.boundary!r}"


def circular_gains(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    """The frequency response on a periodic grid, round which a larger kernel wraps."""
    for axis, (size, points) in enumerate(zip(kernel.shape[2:], grid), 2):
        margins = [(0, -size % points if i == axis else 0) for i in range(2, kernel.ndim)]
        kernel = _padded(kernel, margins).unflatten(axis, (-1, points)).sum(axis)
        kernel = kernel.roll(-(size // 2), axis)
    return torch.fft.fftn(kernel, dim=list(range(2, kernel.ndim)))


def _filtered(
    x: Tensor, kernel: Tensor, grid: Sequence[int], kept: Reused[Gains], adjoint: bool = False
) -> Tensor:
    """The circular convolution on the grid, to which x is padded with zeros."""
    gains = _gains(kernel, grid, kept)
    padding = None if list(x.shape[2:]) == list(grid) else list(grid)
    product = spectrum(x, len(grid), padding) * (gains.adjoint if adjoint else gains.forward)
    return from_spectrum(product, grid, x)


def _gains(kernel: Tensor, grid: Sequence[int], kept: Reused[Gains]) -> Gains:
    def compute(kernel: Tensor) -> Gains:
        whole = circular_gains(kernel, grid)
        used = whole if kernel.is_complex() else half_spectrum(whole, whole).contiguous()
        return Gains(whole, used, used.conj().resolve_conj())

    return kept.unless_learned(compute, kernel, list(grid))


def _correlated(x: Tensor, kernel: Tensor) -> Tensor:
    """Each channel of each sample with its own kernel, where that fits wholly."""
    if kernel.shape[0] == 1:
        weights = kernel[0, :, None].expand(x.shape[1], 1, *kernel.shape[2:])
        return correlate(x, weights, groups=x.shape[1])
    weights = kernel.expand(*x.shape[:2], *kernel.shape[2:]).flatten(0, 1)[:, None]
    return correlate(x.flatten(0, 1)[None], weights, groups=len(weights))[0].unflatten(
        0, x.shape[:2]
    )


def _padded(x: Tensor, margins: Sequence[tuple[int, int]]) -> Tensor:
    """With zeros. A negative margin crops."""
    return nn.functional.pad(x, [side for pair in reversed(margins) for side in pair])
