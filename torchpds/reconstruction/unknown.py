"""What an operator shows about the unknown: its shape, and how its pixels are measured."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.checks import Scalar, readable, warn
from .._support.tensors import per_sample, rows, squared
from ..linear import Blur, Compose, Linear
from ..linear.base import adjoint_at
from ..linear.estimates import hashed_noise
from ..linear.physics import as_linear
from ..prox.lengths import inverse_peak, sample_axes

FEWEST_SLICES = 4  # of a volume; fewer are channels


class Reshaped(Linear):
    """An operator that takes each sample in the shape `own`, for samples of the shape `outer`."""

    supports_complex = keeps_precision = True

    def __init__(self, operator: Linear, own: Sequence[int], outer: Sequence[int]) -> None:
        super().__init__()
        self.operator, self.own, self.outer = operator, own, outer

    def multiply(self, x: Tensor) -> Tensor:
        return self.operator(x.reshape(x.shape[0], *self.own))

    def transpose(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y).reshape(y.shape[0], *self.outer)

    def least_squares(
        self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
    ) -> Tensor | None:
        own = v.reshape(v.shape[0], *self.own)
        step = per_sample(step.flatten(), own) if isinstance(step, Tensor) else step
        x = self.operator.least_squares(own, target, weight, step)
        return None if x is None else x.reshape(v.shape)


def on_images(operator: Linear, y: Tensor, shape: Sequence[int] | None) -> tuple[Linear, Tensor]:
    """The operator as one on images, and zeros in their shape and type."""
    like = torch.zeros_like(operator.adjoint(torch.zeros_like(y)))
    size = math.prod(like.shape[1:])
    if shape is None and like.ndim > 2:
        return operator, like
    if shape is None:
        sides = [(channels, math.isqrt(size // channels)) for channels in (1, 3)]
        squares = [(channels, side, side) for channels, side in sides if channels * side**2 == size]
        if not squares or operator.entrywise:
            raise ValueError(
                f"The operator acts on vectors of {size} entries, which are not known to be square "
                "images; give shape=(channels, height, width). If y lacks a batch axis, add it."
            )
        shape = squares[0]
    if len(shape) < 2 or math.prod(shape) != size:
        raise ValueError(
            f"shape must be that of one image, (channels, height, width), with the {size} entries "
            f"that the operator takes, not {tuple(shape)}."
        )
    return Reshaped(operator, like.shape[1:], shape), like.reshape(like.shape[0], *shape)


def gives_images(operator: Linear, like: Tensor, may_wait: bool = True) -> bool:
    """Whether it blurs or subsamples, by what it declares, or else by what it does."""
    return _declares_images(operator, like) or (
        (may_wait or like.is_cpu) and readable(like) and _keeps_smoothness(operator, like)
    )


def _declares_images(operator: Linear, like: Tensor) -> bool:
    """A blur with borders has no frequency response, but is known by its type with no values."""
    if isinstance(operator, Blur) or operator.subsampling:
        return True
    if isinstance(operator, Compose):
        inner, outer = as_linear(operator.inner), as_linear(operator.outer)
        return _declares_images(inner, like) and _declares_images(outer, inner(like))
    return operator.frequency_response(like) is not None


@torch.no_grad()
def _keeps_smoothness(operator: Linear, like: Tensor) -> bool:
    """Whether a constant stays one away from the borders, and a ramp stays smooth."""

    def middle(x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        return x[..., height // 3 : height - height // 3, width // 3 : width - width // 3]

    flat = operator(torch.ones_like(like))
    if flat.ndim < 3 or min(flat.shape[-2:]) < 8:
        return False
    flat, corner = middle(flat), middle(flat)[..., :1, :1]
    if not ((flat - corner).abs() < 0.02 * corner.abs()).all():
        return False
    down, across = (torch.linspace(0, 1, n, device=like.device) for n in like.shape[-2:])
    ramp = middle(operator(like + (down[:, None] + across).to(like)))
    bends = max(float(ramp.diff(2, axis).abs().max()) for axis in (-2, -1))
    return bends < 0.05 * float(corner.abs().max())


def emptied(x: Tensor, operator: Linear, y: Tensor) -> Tensor:
    """With zeros where no coil of an MRI scanner is sensitive, as such maps mark the air.

    A scanner is known by its complex images, of which a constant one gives a peak in y. Elsewhere
    a pixel that is never measured is a hole, which the network has filled.
    """
    if not x.is_complex() or operator.entrywise or not x.numel():
        return x
    with torch.no_grad():
        flat = operator(torch.ones_like(x))
        power = rows(squared(flat * inverse_peak(flat, sample_axes(flat))))
        peaked = power.amax(1) > power.shape[1] ** 0.5 * power.mean(1)
        unseen = adjoint_at(operator, hashed_noise(y), x) == 0
    return torch.where(per_sample(peaked, x) & unseen, 0, x)


@torch.no_grad()
def warn_if_slices_mix(operator: Linear, like: Tensor) -> None:
    if like.ndim < 4 or like.shape[-3] < FEWEST_SLICES or operator.entrywise or not readable(like):
        return
    middle, probe = like.shape[-3] // 2, torch.zeros_like(like)
    probe[..., middle, :, :] = 1 + hashed_noise(like[..., middle, :, :])
    image = operator(probe)
    back = adjoint_at(operator, image * inverse_peak(image, sample_axes(image)), like).abs()
    if back[..., middle - 1, :, :].sum() > 0.05 * back[..., middle, :, :].sum():
        warn(
            "The operator mixes the slices of a volume, but Reconstructor's prior sees each slice "
            "alone, and can be several dB worse than total variation there. Use "
            "prox.L21 with linear.Gradient(3), as the recipe train/bead.py does."
        )
