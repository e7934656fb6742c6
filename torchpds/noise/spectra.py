"""Finds noise whose spectrum falls, as a camera's does, and tells it from texture.

It is measured in the smoothest blocks of a picture. Those are noise, and not texture, if their
energies scatter as little as chance allows. A camera's noise varies with the brightness, so it
scatters more; but it is strong in the colour differences, where texture is weak.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..denoisers.local import cosines
from .blocks import FEWEST_KEPT, is_synthetic
from .models import mixed

BLOCK, MOST_BLOCKS, FEWEST_BLOCKS = 16, 2500, 40
SMOOTHEST, FEWEST = 0.1, 12  # the share of the blocks that are measured, and their least number
FALLS = 12.0  # the least ratio of the middle frequencies' energy to that of the highest
COLOURED = 0.07  # the least energy of a camera's colour differences, beside that of its luminance
# For any noise, and for a camera's: the most scatter of the blocks' log energies, to which a
# camera adds its share of colour, and the most by which low frequencies exceed the next.
SCATTERS, STEEPEST, WILDEST = (0.2, 0.45), (7.0, 4.0), 0.8
# Noise that varies is stronger elsewhere than in these blocks, and has other spectra there. So at
# these two scatters, and beyond, its variance gets these factors, and these floors under its peak.
VARYING, UNSEEN, FLOORS = (0.15, 0.2), (1.2, 2.0), (0.03, 0.3)


class Smoothest(NamedTuple):
    """What a picture's smoothest blocks hold.

    Attributes:
        spectrum: for each plane, if that is noise which falls with the frequency.
        deviation: that of such noise, or else that of their detail in the luminance.
    """

    spectrum: Tensor | None
    deviation: float


def smoothest(picture: Tensor) -> Smoothest:
    """Of (1 or 3, height, width), in units whose squares stay in range."""
    height, width = picture.shape[1:]
    if min(height, width) < 2 * BLOCK:
        return Smoothest(None, 0.0)
    stride = max(BLOCK // 2, round((height * width / MOST_BLOCKS) ** 0.5))
    blocks = picture.unfold(1, BLOCK, stride).unfold(2, BLOCK, stride).flatten(1, 2)
    least, most = blocks.amin((2, 3)), blocks.amax((2, 3))
    inside = ((least > least.amin(1, True)) & (most < most.amax(1, True))).all(0)
    kept = inside & ~is_synthetic(blocks.mean(0))
    if int(kept.sum()) < max(FEWEST_BLOCKS, FEWEST_KEPT * int(inside.sum())):
        return Smoothest(None, 0.0)
    planes = blocks[:, kept] if len(picture) == 1 else mixed(blocks[None, :, kept])[0]
    waves, index = cosines(BLOCK, picture), torch.arange(BLOCK).to(picture)
    energies, frequency = (waves @ planes @ waves.T).square(), index.hypot(index[:, None]) / 32

    def band(values: Tensor, first: float, stop: float) -> Tensor:  # in cycles a pixel
        return values[..., (frequency >= first) & (frequency < stop)].mean(-1)

    count = max(FEWEST, int(SMOOTHEST * energies.shape[1]))
    chosen = energies[:, band(energies[0], 0.05, 0.24).topk(count, largest=False).indices]
    table, scatter = chosen.mean(1), float(band(chosen[0], 0.15, 0.35).log().std())
    middle = band(table, 0.05, 0.24)
    falls = middle[0] > FALLS * band(table[0], 0.45, 1)
    colour = float(middle[1:].mean() / middle[0]) if len(table) > 1 else 0.0
    camera = int(colour > COLOURED)
    levels_off = band(table[0], 0.05, 0.12) < STEEPEST[camera] * band(table[0], 0.12, 0.24)
    if not (falls and levels_off and scatter < min(SCATTERS[camera] + camera * colour, WILDEST)):
        return Smoothest(None, float(band(table[0], 0.05, 1).sqrt()))
    # The lowest frequencies hold the picture's own shading.
    table = torch.where(frequency < 0.06, band(table, 0.06, 0.1)[:, None, None], table)
    table = functional.avg_pool2d(functional.pad(table, [1] * 4, "replicate"), 3, 1)
    order = torch.fft.fftfreq(2 * BLOCK, 1 / (2 * BLOCK)).abs().long().clamp_max(BLOCK - 1)
    factor, floor = (float(np.interp(scatter, VARYING, own)) for own in (UNSEEN, FLOORS))
    spectrum = factor * table[:, order][:, :, order]
    least = floor * spectrum.amax((1, 2), keepdim=True)
    return Smoothest(torch.maximum(spectrum, least), float(spectrum.mean().sqrt()))
