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
FEW_CHANNELS = 4  # up to which K*K is formed at every frequency
AT_ONCE = 512  # frequencies, of more channels


def largest_power(kernel: Tensor, grid: Sequence[int]) -> Tensor:
    """Of a kernel (out, in, *size) in double precision."""
    if kernel.shape[0] < kernel.shape[1]:
        kernel = kernel.transpose(0, 1)
    if not (kernel.is_cpu and readable(kernel) and kernel.numel() and math.prod(grid)):
        return _at_every_frequency(kernel, grid)
    search = _strongest_frequencies if kernel.shape[1] <= FEW_CHANNELS else _coarse_to_fine
    phases = _phases(search(kernel.detach(), grid), kernel.shape[2:], grid)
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


def _coarse_to_fine(kernel: Tensor, grid: Sequence[int]) -> np.ndarray:
    """The strongest frequency, by branch and bound on ever finer grids.

    Between two frequencies, ‖K‖ is at most their linear interpolation plus a parabola, as a norm is
    convex, and Bernstein's inequality bounds the second derivative of K.
    """
    if not kernel.isfinite().all():
        return np.zeros((1, len(grid)), int)
    sizes, taps = kernel.shape[2:], kernel.flatten(2).to(torch.complex128).movedim(2, 0)
    turns = [math.pi * (size - 1) / points for size, points in zip(sizes, grid)]  # at each step
    counts = [points + 1 if turn else 1 for points, turn in zip(grid, turns)]
    if not kernel.is_complex():
        counts[0] = min(counts[0], grid[0] // 2 + 2)
    strides = [2 ** max(int(math.log2(0.8 / turn)), 0) if turn else 1 for turn in turns]
    upper, solved = np.full(counts, np.inf), np.zeros(counts, bool)
    while True:
        nodes = [np.union1d(np.arange(0, n, stride), [n - 1]) for n, stride in zip(counts, strides)]
        slack = sum((stride * turn) ** 2 / 8 for stride, turn in zip(strides, turns) if stride > 1)
        wanted, best = np.zeros(counts, bool), upper.max(initial=0, where=solved)
        wanted[np.ix_(*nodes)] = True
        places = np.argwhere(wanted & ~solved & (upper * (1 + slack / 2) > best))
        for first in range(0, len(places), AT_ONCE):
            some = places[first : first + AT_ONCE]
            matrices = torch.tensordot(torch.from_numpy(_phases(some, sizes, grid).T), taps, 1)
            powers = torch.linalg.eigvalsh(matrices.mH @ matrices)[:, -1]
            upper[tuple(some.T)], solved[tuple(some.T)] = powers.relu().sqrt().numpy(), True
        if not slack:
            return np.array([np.unravel_index(np.where(solved, upper, -1).argmax(), counts)])
        bound = upper[np.ix_(*nodes)]
        peak = bound.max() / (1 - slack)
        for own, turn in zip(nodes, turns):
            bound = _between(np.moveaxis(bound, 0, -1), own, peak * turn**2)
        upper = np.where(solved, upper, np.minimum(upper, bound))
        strides = [max(stride // 2, 1) for stride in strides]


def _between(values: np.ndarray, nodes: np.ndarray, curvature: float) -> np.ndarray:
    """Upper bounds at every index of the last axis, from those at the nodes."""
    index = np.arange(nodes[-1] + 1)
    after = np.searchsorted(nodes, index)
    before = np.maximum(after - 1, 0)
    behind, ahead = index - nodes[before], nodes[after] - index
    share = ahead / np.maximum(behind + ahead, 1)
    line = share * values[..., before] + (1 - share) * values[..., after]
    return line + curvature * behind * ahead / 2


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
