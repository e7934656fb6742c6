"""What stands in for the data term's Hessian in conjugate gradients, and how far to trust it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import readable
from .._support.recording import Map
from .._support.tensors import matched, rows, squared
from ..linear import Blur
from ..linear.base import is_uniform
from ..linear.blur import circular_gains
from ..linear.closed_forms import fast_size, from_spectrum, half_spectrum
from .blurs import has_borders
from .circulant import Circulant, circulant_of, least_low_gain
from .measurements import Measurements
from .noise import is_denoising
from .sequence import Effort
from .strips import LONGEST, Strips, strips_of
from .unknown import Reshaped

UNSEEN = 1e-4  # the share of the mean gain below which a pixel is not measured
# Shares of a blur's mean and largest gain, which are added to all: the first as nothing stands in
# for the corners, and the second so that rounding leaves the strips' matrices positive.
CORNERS, ROUNDING = 0.02, 1e-5
WEAK = 0.8  # the first estimate's trust in the data term, below which the noise counts as weak
BLUR_COVERAGE = 0.55  # the least, since its gains are exact even where they are small


class Preconditioner(NamedTuple):
    """A convolution, and for a blur the strips along its borders.

    Attributes:
        holes: whether the operator misses some pixels, which no convolution does.
        patient: whether it is so far from the Hessian that solves need more steps.
        coarse: whether y is a smaller image. What aliasing loses shows in no convolution.
        stalled: the residual, in units of the first estimate's error, that also shows that.
        long: the most steps whose derivatives are stable.
        diagonal: the Hessian of a mask, which is inverted in place of the convolution.
    """

    circulant: Circulant
    holes: Tensor
    patient: Tensor | bool
    coarse: bool = False
    strips: Sequence[Strips] = ()
    stalled: float = 0.1
    long: int = 22
    diagonal: Tensor | None = None

    def inverse(self, factor: Tensor, penalty: Tensor) -> Map:
        """Of factor·(the Hessian) + the convolution with the gains `penalty`."""
        if self.diagonal is not None:
            whole = factor * self.diagonal + torch.atleast_2d(penalty).mean((-2, -1), keepdim=True)
            return lambda planes: planes / whole
        inside, grid = self.circulant.inverse(factor, penalty), self.circulant.grid
        if not self.strips:
            return inside
        kernel = from_spectrum(penalty + torch.zeros_like(self.circulant.gains), grid, factor)
        borders = [pair.inverse(factor, kernel) for pair in self.strips]

        def apply(planes: Tensor) -> Tensor:
            total = inside(planes).clone()
            for add in borders:
                add(total, planes)
            return total

        return apply

    def effort(self, steps: int, accuracy: float, fine: Tensor | float, size: Tensor) -> Effort:
        """For a solve to that `accuracy`, where an error of 1 has a residual of square `size`.

        Where the operator leaves gaps among the low frequencies, as a missing wedge does, a small
        residual can hide a large error. The power was chosen on simulated scans and blurs.
        """
        enough = accuracy**2 * self.circulant.coverage**4 * ~self.holes
        return Effort(steps, enough * size, self.patient, fine**2 * size, self.long)

    def at(self, trust: Tensor) -> "Preconditioner":
        """For the first estimate's factor on the data term. Weak noise magnifies what it misses."""
        weak, circulant = trust < WEAK, self.circulant
        if self.coarse:
            circulant = circulant._replace(coverage=circulant.coverage * ~weak)
        patient = weak | self.patient if self.coarse or self.strips else self.patient
        return self._replace(circulant=circulant, patient=patient)

    def after(self, shortfall: Tensor) -> "Preconditioner":
        """Also patient with a sample whose first estimate left a residual of this mean square."""
        return self._replace(patient=(shortfall > self.stalled**2) | self.patient)


def preconditioner_of(
    data: Measurements, weight: Tensor, curvature: Tensor, noise: Tensor
) -> Preconditioner:
    """`curvature` is the Hessian's mean gain, and `noise` is A* of some noise."""
    A = data.operator
    if type(A) is Blur and _has_strips(A, data) and is_uniform(weight, data.y):
        return _for_blur(A, data.like, weight)
    circulant, holes = circulant_of(data, weight, curvature), _has_holes(data, noise)
    # Masks, borders and matrices are far from any convolution, and so are other holes. Those of a
    # complex image are the air in an MRI scan, and stay empty.
    patient: Tensor | bool = A.entrywise or has_borders(A) or isinstance(A, Reshaped)
    if not patient and data.phase is None and readable(holes):
        patient = holes
    coarse = data.y.ndim == data.like.ndim and all(
        m < n for m, n in zip(data.y.shape[-2:], data.like.shape[-2:])
    )
    # With every pixel measured, the penalty matters more, and only the convolution follows that.
    diagonal = _diagonal(data, weight) if A.entrywise and not is_denoising(A) else None
    return Preconditioner(circulant, holes, patient, coarse, diagonal=diagonal)


def _diagonal(data: Measurements, weight: Tensor) -> Tensor:
    """An entrywise operator's Hessian, as planes. Planes that mix the colours take their mean."""
    entries = weight * squared(data.operator(torch.ones_like(data.like)))
    planes = entries[:, None].flatten(1, -3)
    if data.phase is not None:
        return planes.repeat(1, 2, 1, 1)
    return planes.mean(1, keepdim=True) if data.mixes else planes


def _has_strips(blur: Blur, data: Measurements) -> bool:
    """Whether it blurs each real plane apart, on a device with complex Cholesky factors."""
    apart = blur.kernel.ndim == 2 or blur.kernel.shape[1] == 1 or not data.mixes
    real = data.phase is None and data.like.device.type != "mps"
    return has_borders(blur) and blur.axes == 2 and apart and real


def _for_blur(blur: Blur, like: Tensor, weight: Tensor) -> Preconditioner:
    """Exact inside the image and along each border. The weight is one number for each sample."""
    kernel = matched(blur.kernel, like)[(None,) * (4 - blur.kernel.ndim)]
    down, across = (fast_size(n + taps) for n, taps in zip(like.shape[2:], kernel.shape[2:]))
    grid, weight = (down, across), weight.reshape(-1, 1, 1, 1)
    whole = weight * squared(circular_gains(kernel, grid))
    gains = half_spectrum(whole, whole)
    mean = gains.mean((1, 2, 3), keepdim=True)
    floor = CORNERS * mean + ROUNDING * gains.amax((1, 2, 3), keepdim=True)
    coverage = (least_low_gain(gains, grid) / (mean + (mean == 0))).clamp(BLUR_COVERAGE, 1)
    return Preconditioner(
        Circulant(gains + floor, None, grid, coverage.detach()),
        holes=torch.zeros_like(mean, dtype=torch.bool),
        patient=max(kernel.shape[2:]) > LONGEST,
        strips=[
            pair.weighted(weight, floor) for pair in strips_of(kernel, blur.boundary, like, grid)
        ],
        stalled=0.5,  # as its residual shows more of the error
        long=7,  # as the corners leave large eigenvalues, which the steps' derivatives magnify
    )


def _has_holes(data: Measurements, noise: Tensor) -> Tensor:
    """Whether four pixels near each other are all unmeasured."""
    energy = squared(data.from_planes(noise.detach()))
    for axis in (-2, -1):
        energy = torch.maximum(energy, energy.roll(2, axis))
    energy = rows(energy)
    return (energy.amin(1) < UNSEEN * energy.mean(1))[:, None, None, None]
