"""Estimates white noise from the smoothest blocks of an image, as Ponomarenko et al. (2007) do.

Blocks are chosen by their low frequencies, and measured by their high ones. White noise in the two
is independent, so the choice does not bias the measure.
"""

import math

import torch
from torch import Tensor

from .._support.tensors import root
from ..denoisers.local import cosines
from ..linear import Blur, Compose, Linear
from ..linear.physics import Physics, as_linear
from ..prox.lengths import level

BLOCK = 8
SMOOTHEST = 0.05  # the share of the blocks that are measured
FEWEST = 32  # blocks
LOW, HIGH = 7, 8  # sums of a coefficient's two frequencies, up to one and from the other


def noise_in(y: Tensor, operator: Linear) -> Tensor:
    """The standard deviation that a physics declares, or else an estimate for each sample."""
    if isinstance(operator, Physics):
        model = getattr(operator.physics, "noise_model", None)
        if model is not None and type(model).__name__ == "GaussianNoise":
            return torch.as_tensor(model.sigma)
    if y.ndim < 3 or min(y.shape[-2:]) < BLOCK or not _gives_images(operator, y):
        raise ValueError(
            f"The noise can be estimated only if y holds images, blurred or not, of at least "
            f"{BLOCK} × {BLOCK} pixels; give noise=, its standard deviation in y's units."
        )
    parts = torch.stack([y.real, y.imag], 1) if y.is_complex() else y
    levels = estimate_noise(parts[:, None].flatten(1, -3))
    unit = level(levels, [1])
    return root((levels * unit).square().mean(1) * (1 + y.is_complex())) / unit[:, 0]


def _gives_images(operator: Linear, y: Tensor) -> bool:
    if isinstance(operator, Blur) or operator.subsampling:
        return True
    if isinstance(operator, Compose):
        return all(_gives_images(as_linear(part), y) for part in (operator.outer, operator.inner))
    return operator.entrywise and operator.frequency_response(y) is not None


def estimate_noise(images: Tensor) -> Tensor:
    """One standard deviation for each of (batch, channels) images.

    Blocks that touch an image's least or largest value may be clipped, and those of zeros may be
    masked. They count only if there are no others. Where most neighbours are equal, as in a
    drawing, there is no noise.
    """
    unit = level(images, [2, 3])
    images = images * unit
    stride = max(2, min(BLOCK, math.isqrt(int(images.shape[2]) * int(images.shape[3])) // 64))
    blocks = images.unfold(2, BLOCK, stride).unfold(3, BLOCK, stride).flatten(2, 3)
    waves, index = cosines(BLOCK, images), torch.arange(BLOCK, device=images.device)
    energies, frequency = (waves @ blocks @ waves.T).square(), index + index[:, None]
    low = (energies * ((frequency > 0) & (frequency <= LOW))).sum((3, 4))
    high = (energies * (frequency >= HIGH)).sum((3, 4)) / (frequency >= HIGH).sum()

    high = high * ((blocks.diff() == 0).to(high).mean((3, 4)) <= 0.5)

    least, most = blocks.amin((3, 4)), blocks.amax((3, 4))
    usable = (
        (least > least.amin(2, True)) & (most < most.amax(2, True)) & ((least != 0) | (most != 0))
    )
    usable = usable | ~usable.any(2, True)
    count = min(max(FEWEST, int(SMOOTHEST * int(low.shape[2]))), int(low.shape[2]))
    chosen = torch.where(usable, low, math.inf).topk(count, largest=False).indices
    counted = usable.gather(2, chosen)
    return root((high.gather(2, chosen) * counted).sum(2) / counted.sum(2)) / unit[..., 0, 0]
