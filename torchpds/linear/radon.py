"""The Radon transform, and filtered back-projection."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from .._support.checks import Scalar, count, operand, refuse_onnx, warn
from .._support.tensors import keeping_dtype
from .._support.torch_internals import constant_when_compiled
from ..kernels.projections.functions import norm_bound, project
from ..kernels.projections.geometry import Geometry
from .base import Linear

MISSING = 3  # a gap between views that is so many times any other is a wedge that was not scanned


class Radon(Linear):
    """Parallel-beam projections, from (batch, channels, size, size) to (..., angles, detectors).

    It is oriented and scaled as `skimage.transform.radon`, whose result is the transpose of ours.
    It holds no matrix, so any size will do. The bound is within 1% of the norm.

    Args:
        angles: in degrees. They get no gradient.
        size: the side of the image, in pixels.
        detectors: how many there are, each one pixel wide. By default they span the diagonal, as
            with `circle=False`. With `size` of them, it is `circle=True`.
        centre: the detector that the axis of rotation faces, counted from 0, such as 296.2. By
            default it is `detectors // 2`. The axis goes through the pixel (size // 2, size // 2).
    """

    supports_complex = keeps_precision = True

    def __init__(
        self,
        angles: Tensor | Sequence[float],
        size: int,
        detectors: int | None = None,
        centre: Scalar | None = None,
    ) -> None:
        super().__init__()
        self.angles, self.size = _degrees(angles), count(size, "size")
        self.detectors = count(
            math.ceil(2**0.5 * size) if detectors is None else detectors, "detectors"
        )
        self.centre = _centre(self.detectors // 2 if centre is None else centre, self.detectors)

    def multiply(self, x: Tensor) -> Tensor:
        return _projected(self._checked(x, False), self._scanner(), False)

    def transpose(self, y: Tensor) -> Tensor:
        return _projected(self._checked(y, True), self._scanner(), True)

    def bound(self, x: Tensor) -> Scalar:
        return norm_bound(self.angles, self.size, self.detectors, self.centre)

    def filtered_back_projection(self, y: Tensor) -> Tensor:
        """The images that the ramp filter and a back-projection make of sinograms, in x's units.

        Each view counts for the angles that lie nearest to it, so the views may be uneven, in any
        order, or span a whole turn. The object must lie within every view.
        """
        return keeping_dtype(self._inverted, self._checked(operand(y, "y", self), True), "y")

    def _inverted(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(self._inverted(y.real), self._inverted(y.imag))
        # A filtered view has tails past the detectors, which cancel in the corners of the image.
        reach = math.ceil(self.size / 2**0.5) + 2
        before = max(math.ceil(reach - self.centre), 0)
        after = max(math.ceil(self.centre + reach) - self.detectors, 0)
        y = functional.pad(y, (before, after)) * y.new_tensor(_shares(self.angles))[:, None]
        wider = Geometry(self.angles, self.size, y.shape[-1], self.centre + before)
        return project(_ramp_filtered(y) if y.numel() else y, wider, True)

    def _scanner(self) -> Geometry:
        return Geometry(self.angles, self.size, self.detectors, self.centre)

    def _checked(self, x: Tensor, transposed: bool) -> Tensor:
        refuse_onnx("Radon", "its kernel has no ONNX form")
        shape = self._scanner().output_shape(not transposed)
        if x.ndim < 3 or x.shape[-2:] != shape:
            axes = "(angles, detectors)" if transposed else "(size, size)"
            raise ValueError(
                f"This Radon transform needs a batch of {axes} = {shape}, not {tuple(x.shape)}."
            )
        return x

    def extra_repr(self) -> str:
        return (
            f"angles={len(self.angles)}, size={self.size}, detectors={self.detectors}, "
            f"centre={self.centre:g}"
        )


def _projected(x: Tensor, geometry: Geometry, transposed: bool) -> Tensor:
    if x.is_complex():
        return torch.complex(*(project(v, geometry, transposed) for v in (x.real, x.imag)))
    return project(x, geometry, transposed)


def _degrees(angles: Tensor | Sequence[float]) -> list[float]:
    values = torch.as_tensor(angles, dtype=torch.float64, device="cpu")
    if values.ndim != 1 or not len(values) or values.requires_grad or not values.isfinite().all():
        raise ValueError(
            "angles must be a list of degrees that need no gradient, such as "
            "torch.arange(0, 180, 4.5)."
        )
    degrees = values.tolist()
    span = max(degrees) - min(degrees)
    if 0 < span < 2.02 * math.pi and max(map(abs, degrees)) < 4 * math.pi:
        warn(
            f"Radon takes degrees, and these {len(degrees)} angles lie within {span:.2g}° of each "
            "other, so they look like radians; if they are, convert them with torch.rad2deg."
        )
    return degrees


def _centre(centre: Scalar, detectors: int) -> float:
    value = torch.as_tensor(centre, dtype=torch.float64, device="cpu")
    if value.numel() != 1 or value.requires_grad or not value.isfinite().all():
        raise ValueError(
            "centre must be one finite number that needs no gradient: the detector that the axis "
            f"of rotation faces, such as {detectors // 2}."
        )
    if not -0.5 <= float(value) <= detectors - 0.5:
        warn(
            f"centre={float(value):g} lies outside the {detectors} detectors. It counts from the "
            f"first one, so if you meant an offset from the middle, add {detectors // 2}."
        )
    return float(value)


@constant_when_compiled
def _shares(angles: list[float]) -> list[float]:
    """The part of half a turn, in radians, that each view stands for. Repeated views split one."""
    folded = [round(angle, 4) % 180 for angle in angles]
    distinct, place, repeats = np.unique(np.round(folded, 4), False, True, True)
    gaps = np.diff(distinct, append=distinct[0] + 180)
    second = np.sort(gaps)[-2:][0]
    gaps[gaps > MISSING * second] = second
    shares = ((gaps + np.roll(gaps, 1)) / repeats)[place]
    return (math.pi * shares / shares.sum()).tolist()


def _ramp_filtered(y: Tensor) -> Tensor:
    """With the ramp's samples in space (Kak and Slaney, 1988), whose spectrum keeps the mean."""
    detectors = y.shape[-1]
    length = 2 ** (2 * detectors - 1).bit_length()
    place = torch.arange(length, dtype=y.dtype, device=y.device)
    distance = torch.minimum(place, length - place)
    ramp = torch.where(distance == 0, 0.25, -(distance % 2) / (math.pi * distance).square())
    return torch.fft.irfft(torch.fft.rfft(y, length) * torch.fft.rfft(ramp).real)[..., :detectors]
