"""Which slices and channels of a picture share an estimate of the noise."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..noise.blocks import BLOCK
from ..noise.estimation import Found, deviation_of, of_channel, of_colours, with_spectrum
from .photograph import Photograph

MOST_SLICES, MOST_PIXELS = 8, 1 << 21  # of a channel and of a slice, from which noise is estimated
UNLIKE = 1.3  # the ratio to its channel's noise, past which a slice gets its own estimate

Noises = list[dict[int, Found]]  # for each slice, by sample


def given(photograph: Photograph, deviations: Sequence[float]) -> Noises:
    """From one standard deviation, or one for each channel."""
    keys = _channels(photograph)
    if len(deviations) not in (1, len(keys)):
        raise ValueError(
            f"--noise has {len(deviations)} values; give one, or one for each of the picture's "
            f"{len(keys)} channels."
        )
    by_key = {key: Found(deviations[k % len(deviations)]) for k, key in enumerate(keys)}
    return [{i: by_key[own, i] for i in photograph.measured} for own in photograph.slice_channels]


def estimated(photograph: Photograph, blurred: bool = False) -> Noises:
    """The slices of a channel share one estimate, but for those that clearly differ from it."""
    stack = photograph.stack
    if min(stack.shape[1:3]) < BLOCK:
        raise ValueError(
            f"The noise of a picture under {BLOCK} × {BLOCK} cannot be estimated; give --noise."
        )
    noises: Noises = [{} for _ in stack]
    for (_, sample), slices in _channels(photograph).items():
        some = slices[:: -(-len(slices) // MOST_SLICES)]
        shared = of_channel([excerpt(photograph, k, sample) for k in some], blurred)
        for k in slices:
            plane = excerpt(photograph, k, sample)
            fits = len(slices) == 1 or _describes(shared, plane)
            noises[k][sample] = shared if fits else of_channel([plane], blurred)
    for k, own in enumerate(noises):
        colours = range(photograph.colours)
        picture = torch.stack([excerpt(photograph, k, i) for i in colours])
        step = photograph.source.step if photograph.source else 0
        found = of_colours(picture, [own[i] for i in colours], step)
        if not blurred:  # a blurred texture looks like correlated noise
            found = with_spectrum(picture, found)
            for i in own.keys() - colours:
                (own[i],) = with_spectrum(excerpt(photograph, k, i)[None], [own[i]])
        own |= dict(zip(colours, found))
    return noises


def by_channel(photograph: Photograph, noises: Noises) -> list[list[Found]]:
    """For each channel, the noise of each of its slices."""
    return [[noises[k][i] for k in slices] for (_, i), slices in _channels(photograph).items()]


def _channels(photograph: Photograph) -> dict[tuple[int, int], list[int]]:
    """The slices of each channel, by a stack's channel and a pixel's sample."""
    found: dict[tuple[int, int], list[int]] = {}
    for k, channel in enumerate(photograph.slice_channels):
        for sample in photograph.measured:
            found.setdefault((channel, sample), []).append(k)
    return found


def excerpt(photograph: Photograph, k: int, sample: int) -> Tensor:
    """One sample of slice k, or evenly spaced strips of a large one.

    Missing pixels get the least value, so the blocks that touch them are left out.
    """
    plane = photograph.stack[k, ..., sample]
    for axis in (0, 1):
        strips = plane.shape[axis] // (8 * BLOCK)
        stride = min(strips, round((plane.size / MOST_PIXELS) ** (0.5 + axis / 2)))
        if stride > 1:
            plane = plane.compress(np.arange(plane.shape[axis]) // (8 * BLOCK) % stride == 0, axis)
    known = photograph.known(plane)
    least = plane[known].min() if known.any() else 0
    return torch.from_numpy(np.where(known, plane, least).astype(np.float64))


def _describes(noise: Found, plane: Tensor) -> bool:
    return noise.deviation > 0 and 1 / UNLIKE < deviation_of(noise.stabilised(plane)) < UNLIKE
