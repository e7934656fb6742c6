"""A convolution that stands in for the data term's Hessian, as a preconditioner.

Most scanners and lenses treat one place in the image much as any other. So the Hessian is close to
the convolution with its response to one impulse in the middle, which the FFT inverts. Tapering the
response with a triangle keeps its spectrum from going negative (T. Chan, 1988).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._support.recording import Map
from ..linear.closed_forms import fast_size, from_spectrum, spectrum
from .measurements import Measurements

PADDED = 1.25  # the grid over the image, so that little wraps round
LOW = 0.25  # cycles a pixel, below which images have most of their content
FLOOR = 0.1  # the share of the mean gain that is added to all, as no operator is exactly like this


class Circulant(NamedTuple):
    """Half spectra on the `grid`, (batch, planes, rows, columns).

    Attributes:
        coupling: between the real and the imaginary planes of a complex image, where a frequency
            and its opposite have different gains. Then both tensors cover the real planes alone.
        coverage: how well a residual in its norm shows the error, from 0 to 1. It is usually the
            least gain at a low frequency, over the mean one.
    """

    gains: Tensor
    coupling: Tensor | None
    grid: tuple[int, int]
    coverage: Tensor

    def inverse(self, factor: Tensor, penalty: Tensor) -> Map:
        """Of factor·(this convolution) + the one with the gains `penalty`."""
        if self.coupling is None:
            own, cross = (factor * self.gains + penalty).reciprocal(), None
        else:
            diagonal = factor * self.gains.repeat(1, 2, 1, 1) + penalty
            ratio = factor * torch.cat([self.coupling, -self.coupling], 1) / _swapped(diagonal)
            own = (diagonal * (1 + ratio * _swapped(ratio))).reciprocal()
            cross = 1j * own * ratio

        def apply(planes: Tensor) -> Tensor:
            values = spectrum(planes, 2, self.grid)
            values = own * values if cross is None else own * values + cross * _swapped(values)
            return from_spectrum(values, self.grid, planes)[
                ..., : planes.shape[2], : planes.shape[3]
            ]

        return apply


def circulant_of(data: Measurements, weight: Tensor, curvature: Tensor) -> Circulant:
    """The mean gain, `curvature`, tells of the rest of the image."""
    impulse = data.to_planes(torch.zeros_like(data.like))
    planes, height, width = impulse.shape[1:]
    real = planes if data.phase is None else planes // 2
    impulse[:, :real, height // 2, width // 2] = 1
    down, across = (
        1 - (torch.arange(n, device=impulse.device).to(impulse) - n // 2).abs() / (n // 2 + 1)
        for n in (height, width)
    )
    grid = fast_size(int(PADDED * height)), fast_size(int(PADDED * width))
    response = data.normal(impulse, weight) * down[:, None] * across
    response = functional.pad(response, (0, grid[1] - width, 0, grid[0] - height))
    values = spectrum(response.roll((-(height // 2), -(width // 2)), (2, 3)), 2)
    gains = values[:, :real].real.relu()
    mean = gains.mean((1, 2, 3), keepdim=True)
    floor = torch.maximum(FLOOR * mean, curvature - mean)
    coupling = None if data.phase is None else values[:, real:].imag.clamp(-gains, gains)
    least = least_low_gain(gains if coupling is None else gains - coupling.abs(), grid)
    coverage = (least.minimum(mean) + FLOOR * mean) / (mean + floor)
    return Circulant(gains + floor, coupling, grid, coverage.detach())


def least_low_gain(gains: Tensor, grid: tuple[int, int]) -> Tensor:
    """That of each sample, from half spectra."""
    down, across = (torch.fft.fftfreq(n, device=gains.device).to(gains) for n in grid)
    low = torch.hypot(down[:, None], across[: gains.shape[3]]) < LOW
    return torch.where(low, gains, math.inf).amin((1, 2, 3), keepdim=True)


def _swapped(planes: Tensor) -> Tensor:
    """The imaginary planes, and then the real ones."""
    return planes.roll(planes.shape[1] // 2, 1)
