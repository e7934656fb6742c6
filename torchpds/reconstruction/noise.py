"""Estimates white noise from the smoothest blocks of an image, as Ponomarenko et al. (2007) do.

Blocks are chosen by their low frequencies, and measured by their high ones. White noise in the two
is independent, so the choice does not bias the measure. Where even the smoothest blocks have a
falling spectrum, they hold texture, and the estimate is lowered: too high a one would erase it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import root, tensor
from ..denoisers.local import cosines
from ..linear import Linear
from ..linear.physics import is_a
from ..prox.lengths import inverse_peak
from .physics import noise_model
from .unknown import gives_images

BLOCK = 8
SMOOTHEST = 0.05  # the share of the blocks that are measured
FEWEST = 48  # blocks
MIDDLE, HIGH = 5, 10  # the sums of a coefficient's two frequencies at which those bands start
FLAT = 1.15  # the ratio of the middle band's energy to the high one's that counts as white


def noise_in(y: Tensor, operator: Linear) -> Tensor:
    """The standard deviation that a physics declares, or else an estimate for each sample."""
    model = noise_model(operator)
    if is_a(model, "GaussianNoise"):
        return torch.as_tensor(model.sigma)  # type: ignore[attr-defined]
    large = y.ndim > 2 and min(y.shape[-2:]) >= BLOCK
    if not (large and gives_images(operator, torch.zeros_like(operator.adjoint(y)))):
        if is_a(model, "ZeroNoise"):  # the default, so it is believed only for want of an estimate
            return tensor(0.0, y)
        raise ValueError(
            f"The noise can be estimated only if y holds images, blurred or not, of at least "
            f"{BLOCK} × {BLOCK} pixels; give noise=, its standard deviation in y's units."
        )
    parts = torch.stack([y.real, y.imag], 1) if y.is_complex() else y
    blurred = not (operator.entrywise or is_a(getattr(operator, "physics", None), "Denoising"))
    levels = estimate_noise(parts[:, None].flatten(1, -3), blurred)
    unit = inverse_peak(levels, [1])
    return root((levels * unit).square().mean(1) * (1 + y.is_complex())) / unit[:, 0]


class Blocks(NamedTuple):
    """The blocks of images, along the last axis.

    Attributes:
        low, middle, high: the mean energy of a band's cosines. The low band includes the middle.
        usable: false for a block that touches its image's least or largest value, which may be
            clipped, and for one of zeros, which may be masked.
    """

    brightness: Tensor
    low: Tensor
    middle: Tensor
    high: Tensor
    usable: Tensor

    def smoothest(self) -> "Blocks":
        """The mean of the smoothest blocks. Unusable ones count only if there are no others."""
        usable, total = self.usable | ~self.usable.any(-1, True), int(self.low.shape[-1])
        count = min(max(FEWEST, int(SMOOTHEST * total)), total)
        chosen = torch.where(usable, self.low, math.inf).topk(count, largest=False).indices
        counted = usable.gather(-1, chosen)

        def mean(values: Tensor) -> Tensor:
            return (values.gather(-1, chosen) * counted).sum(-1) / counted.sum(-1)

        return Blocks(
            mean(self.brightness),
            mean(self.low),
            mean(self.middle),
            mean(self.high),
            usable.any(-1),
        )

    def whiteness(self) -> Tensor:
        """1 for a flat spectrum, and less for one that falls."""
        falls = self.middle > FLAT * self.high
        return torch.where(falls, FLAT * self.high / torch.where(falls, self.middle, 1), 1)

    def deviation(self, blurred: bool = False) -> Tensor:
        """A blur leaves no texture in the high band, so there the estimate needs no lowering."""
        return root(self.high) if blurred else root(self.high) * self.whiteness()


def blocks_of(images: Tensor) -> Blocks:
    """Of (batch, channels) images, whose squares must lie in the range of their type.

    Where most neighbours are equal, as in a drawing, there is no noise.
    """
    stride = max(2, min(BLOCK, math.isqrt(int(images.shape[2]) * int(images.shape[3])) // 128))
    blocks = images.unfold(2, BLOCK, stride).unfold(3, BLOCK, stride).flatten(2, 3)
    waves, index = cosines(BLOCK, images), torch.arange(BLOCK, device=images.device)
    energies, frequency = (waves @ blocks @ waves.T).square(), index + index[:, None]

    def band(first: int, stop: int) -> Tensor:
        inside = (frequency >= first) & (frequency < stop)
        return (energies * inside).sum((3, 4)) / inside.sum()

    noisy = (blocks.diff() == 0).to(images).mean((3, 4)) <= 0.5
    least, most = blocks.amin((3, 4)), blocks.amax((3, 4))
    usable = (
        (least > least.amin(2, True)) & (most < most.amax(2, True)) & ((least != 0) | (most != 0))
    )
    high = band(HIGH, 2 * BLOCK) * noisy
    return Blocks(blocks.mean((3, 4)), band(1, HIGH), band(MIDDLE, HIGH), high, usable)


def estimate_noise(images: Tensor, blurred: bool = False) -> Tensor:
    """One standard deviation for each of (batch, channels) images."""
    unit = inverse_peak(images, [2, 3])
    return blocks_of(images * unit).smoothest().deviation(blurred) / unit[..., 0, 0]
