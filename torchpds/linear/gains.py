"""The largest gain of a bank of filters over the frequencies of a periodic grid.

At each frequency the bank is a matrix K of output by input channels, and the power is ‖K*K‖.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.checks import exporting_to_onnx, readable
from .._support.spectral import spectral_norm

TIE, MOST_TIES = 1e-14, 4096  # frequencies that tie with the strongest share its gradient
LIKELIEST = 16  # how many frequencies are solved before the rest are ruled out


def largest_power(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    """Of a kernel (out, in, *size) in double precision."""
    if kernel.shape[0] < kernel.shape[1]:
        kernel = kernel.transpose(0, 1)
    if not (kernel.is_cpu and readable(kernel) and kernel.numel() and math.prod(grid)):
        return _at_every_frequency(kernel, grid)
    phases = _phases(_strongest_frequencies(kernel.detach(), grid), kernel.shape[2:], grid)
    if kernel.shape[1] == 1 and not kernel.is_complex():
        waves = torch.from_numpy(phases.view(np.float64) / math.sqrt(phases.shape[1]))
        responses = (kernel.flatten(1) @ waves).flatten()
        return responses @ responses
    matrices = kernel.flatten(2).to(torch.complex128) @ torch.from_numpy(phases)
    return spectral_norm(matrices.movedim(2, 0)).square().mean()


def _strongest_frequencies(kernel: Tensor, grid: Sequence[int]) -> np.ndarray:
    """K*K is a trigonometric polynomial, so its values at a few frequencies give all the others."""
    channels, sizes = kernel.shape[1], kernel.shape[2:]
    points = [
        min(2 * size - 1, own) if size <= own else 2 * size - 1 for size, own in zip(sizes, grid)
    ]
    response = torch.fft.fftn(kernel, points)
    if channels == 1:
        gram = torch.from_numpy(np.square(np.abs(response.numpy())).sum(0))
    else:
        gram = torch.einsum("fa...,fb...->ab...", response.conj(), response)
        gram = torch.view_as_real(gram).movedim(-1, 2).flatten(0, 2)
    for axis, (few, many) in enumerate(zip(points, grid)):
        # A real kernel's gain is symmetric, so half of one axis will do.
        count = many if axis or kernel.is_complex() else many // 2 + 1
        gram = gram.movedim(1, -1) @ torch.from_numpy(_interpolation(few, many, count))
    if channels == 1:
        powers = gram.numpy().ravel()
        best = np.flatnonzero(~(powers < powers.max() - TIE * abs(powers.max())))[:MOST_TIES]
    else:
        best = np.array([_largest_matrix(gram.flatten(1), channels)])
    return np.stack(np.unravel_index(best, gram.shape[1:]), 1)


def _largest_matrix(entries: Tensor, n: int) -> int:
    """Which column holds the Hermitian matrix of the largest eigenvalue. It changes `entries`.

    Few need solving, as an eigenvalue is at most √(n − 1) standard deviations above the mean
    (Wolkowicz and Styan, 1980).
    """
    diagonal = entries[:: 2 * (n + 1)]
    mean = diagonal.mean(0)
    diagonal -= mean
    upper = mean + ((entries * entries).sum(0) * ((n - 1) / n)).sqrt()
    if not upper.isfinite().all():
        return 0

    def solved(places: Tensor) -> Tensor:
        matrices = torch.view_as_complex(entries[:, places].T.reshape(-1, n, n, 2).contiguous())
        return torch.linalg.eigvalsh(matrices)[:, -1] + mean[places]

    places = upper.topk(min(LIKELIEST, len(upper))).indices
    rivals = (upper > solved(places).max() * (1 + 4e-15)).nonzero()[:, 0]
    places = torch.cat([places, rivals])
    return int(places[solved(places).argmax()])


@functools.lru_cache(64)
def _interpolation(few: int, many: int, count: int) -> np.ndarray:
    """From the values at `few` even frequencies to the first `count` of `many`."""
    if few == many:
        return np.eye(few, count)
    angles = 2 * np.pi * (np.arange(count) / many - np.arange(few)[:, None] / few)
    return sum(np.cos(lag * angles) for lag in range(-(few // 2), few // 2 + 1)) / few + 0 * angles


def _phases(frequencies: np.ndarray, sizes: Sequence[int], grid: Sequence[int]) -> np.ndarray:
    turns = np.indices(sizes).reshape(len(sizes), -1).T @ (frequencies / grid).T
    return np.exp(-2j * np.pi * turns)


def _at_every_frequency(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    """With no branch on a value. K*K is a sum over pairs of taps, whatever the output channels."""
    channels, sizes, taps = kernel.shape[1], [int(n) for n in kernel.shape[2:]], kernel.flatten(1)
    if math.prod(sizes) > 256:  # too many pairs; the finer grid holds the same frequencies
        factors = [-(-size // points) for size, points in zip(sizes, grid)]
        response = torch.fft.fftn(kernel, [f * points for f, points in zip(factors, grid)])
        response = response[(..., *[slice(None, None, factor) for factor in factors])]
        return spectral_norm(response.flatten(2).permute(2, 0, 1)).max().square()
    axes = len(sizes) + 1
    pairs = (taps.mH @ taps).reshape(channels, *sizes, channels, *sizes)
    pairs = pairs.permute([side + axis for axis in range(axes) for side in (0, axes)])
    pairs = pairs.reshape(channels, channels, *[size * size for size in sizes])
    real, imaginary = (pairs.real, pairs.imag) if pairs.is_complex() else (pairs, 0 * pairs)
    for axis, (size, points) in enumerate(zip(sizes, grid)):
        # A real kernel's gain is symmetric, so half of one axis will do.
        count = points if axis or pairs.is_complex() else points // 2 + 1
        tap, frequency = (torch.arange(n, device=real.device).to(real) for n in (size, count))
        angles = (tap - tap[:, None]).reshape(-1, 1) * (2 * math.pi * frequency / points)
        real, imaginary = real.movedim(2, -1), imaginary.movedim(2, -1)
        cos, sin = angles.cos(), angles.sin()
        real, imaginary = real @ cos - imaginary @ sin, real @ sin + imaginary @ cos
    if channels == 1:
        top = real.detach().max()
        ties = ~(real.detach() < top - TIE * top.abs())
        return ((real * ties).sum() / ties.sum()).relu()
    real, imaginary = (part.flatten(2).permute(2, 0, 1) for part in (real, imaginary))
    if exporting_to_onnx():  # which has no complex numbers
        halves = [torch.cat([real, -imaginary], 2), torch.cat([imaginary, real], 2)]
        return spectral_norm(torch.cat(halves, 1)).max()
    return spectral_norm(torch.complex(real, imaginary)).max()
