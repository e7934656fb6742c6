"""Estimates white noise from the smoothest blocks of an image, as Ponomarenko et al. (2007) do.

Blocks are chosen by their low frequencies, and measured by their high ones. White noise in the two
is independent, so the choice does not bias the measure. Where even the smoothest blocks have a
falling spectrum, they hold texture, and the estimate is lowered: too high a one would erase it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import root
from ..denoisers.local import cosines
from ..prox.lengths import inverse_peak

BLOCK = 8
SMOOTHEST = 0.05  # the share of the blocks that are measured
FEWEST = 48  # blocks
MIDDLE, HIGH = 5, 10  # the sums of a coefficient's two frequencies at which those bands start
FLAT = 1.15  # the ratio of the middle band's energy to the high one's that counts as white
FEWEST_KEPT = 0.3  # the share of blocks that are not synthetic, below which a picture is a drawing


class Blocks(NamedTuple):
    """The blocks of images, along the last axis.

    Attributes:
        low, middle, high: the mean energy of a band's cosines. The low band includes the middle.
        usable: false for a block that touches its image's least or largest value, which may be
            clipped, and for a synthetic one, such as a border's or a caption's.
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


def is_synthetic(blocks: Tensor) -> Tensor:
    """Whether most neighbours are equal, or all of a row or a column along a side."""
    across, down = blocks.diff(dim=-1) == 0, blocks.diff(dim=-2) == 0
    sides = [across[..., 0, :], across[..., -1, :], down[..., 0], down[..., -1]]
    return (across.to(blocks).mean((-2, -1)) > 0.5) | torch.stack(sides).all(-1).any(0)


def blocks_of(images: Tensor) -> Blocks:
    """Of (batch, channels) images, whose squares must lie in the range of their type.

    A drawing has no noise.
    """
    stride = max(2, min(BLOCK, math.isqrt(int(images.shape[2]) * int(images.shape[3])) // 128))
    blocks = images.unfold(2, BLOCK, stride).unfold(3, BLOCK, stride).flatten(2, 3)
    waves, index = cosines(BLOCK, images), torch.arange(BLOCK, device=images.device)
    energies, frequency = (waves @ blocks @ waves.T).square(), index + index[:, None]

    def band(first: int, stop: int) -> Tensor:
        inside = (frequency >= first) & (frequency < stop)
        return (energies * inside).sum((3, 4)) / inside.sum()

    least, most, natural = blocks.amin((3, 4)), blocks.amax((3, 4)), ~is_synthetic(blocks)
    inside = (least > least.amin(2, True)) & (most < most.amax(2, True))
    inside = inside & ((least != 0) | (most != 0))  # zeros may be masked
    drawn = (inside & natural).sum(2, True) < FEWEST_KEPT * inside.sum(2, True)
    high, usable = band(HIGH, 2 * BLOCK) * (natural & ~drawn), inside & natural
    return Blocks(blocks.mean((3, 4)), band(1, HIGH), band(MIDDLE, HIGH), high, usable)


def estimate_noise(images: Tensor, blurred: bool = False) -> Tensor:
    """One standard deviation for each of (batch, channels) images."""
    unit = inverse_peak(images, [2, 3])
    return blocks_of(images * unit).smoothest().deviation(blurred) / unit[..., 0, 0]
