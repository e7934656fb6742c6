"""Estimates a picture's noise: its size, whether it grows with brightness, and its colour."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..reconstruction.noise import BLOCK, FEWEST, Blocks, blocks_of, estimate_noise
from .photograph import Photograph

MOST_SLICES, MOST_PIXELS = 8, 1 << 21  # of a channel and of a slice, from which noise is estimated
UNLIKE = 1.3  # the ratio to its channel's noise, past which a slice gets its own estimate
RANGES = 12  # of brightness, in each of which the noise is measured
GROWS = 2.0  # the least ratio of the variances in bright and dark parts that is taken as real
MISFIT = 0.25  # the most by which those variances may miss their line, as a share of it
SHARED = 1.2  # the least ratio of the luminance's noise to a colour's that is taken as real


class Noise(NamedTuple):
    """The noise of one sample of a slice, in the pixels' own units.

    Attributes:
        deviation: the root of the mean variance.
        gain: if positive, the variance at a value v is gain·(v − zero), as for counted photons.
        luminance: how many times stronger it is in the luminance, as the colours share it.
    """

    deviation: float
    gain: float = 0.0
    zero: float = 0.0
    luminance: float = 1.0

    def stabilised(self, values: np.ndarray) -> np.ndarray:
        """Values whose noise is 1 at every brightness, by Anscombe's transform."""
        values = values.astype(np.float64)
        if not self.gain:
            return values / self.deviation
        return 2 * np.sqrt(((values - self.zero) / self.gain + 3 / 8).clip(0))

    def restored(self, values: np.ndarray) -> np.ndarray:
        """Undoes `stabilised` without bias once the noise is gone (Mäkitalo and Foi, 2013)."""
        if not self.gain:
            return values * self.deviation
        least = 1.5**0.5  # which stands for no photons
        values = values.clip(least)
        tail = (least / 4 + (-11 / 8 + 5 / 8 * least / values) / values) / values
        return self.zero + self.gain * (values**2 / 4 - 1 / 8 + tail)


Noises = list[dict[int, Noise]]  # for each slice, by sample


def given(photograph: Photograph, deviations: Sequence[float]) -> Noises:
    """From one standard deviation, or one for each channel."""
    keys = _channels(photograph)
    if len(deviations) not in (1, len(keys)):
        raise ValueError(
            f"--noise has {len(deviations)} values; give one, or one for each of the picture's "
            f"{len(keys)} channels."
        )
    by_key = {key: Noise(deviations[k % len(deviations)]) for k, key in enumerate(keys)}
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
        shared = _fitted([excerpt(photograph, k, sample) for k in some], blurred)
        for k in slices:
            plane = excerpt(photograph, k, sample)
            fits = len(slices) == 1 or _describes(shared, plane)
            noises[k][sample] = shared if fits else _fitted([plane], blurred)
    for k, own in enumerate(noises):
        own |= _of_colours(photograph, k, [own[i] for i in range(photograph.colours)])
    return noises


def _of_colours(photograph: Photograph, k: int, noise: list[Noise]) -> dict[int, Noise]:
    """Corrects the colours' own estimates by what their luminance shows."""
    planes, root = [excerpt(photograph, k, i) for i in range(len(noise))], len(noise) ** 0.5
    clipped = np.any([(plane == plane.min()) | (plane == plane.max()) for plane in planes], 0)

    def mean(colours: list[np.ndarray]) -> np.ndarray:
        """With its least value where a colour may be clipped, which leaves those blocks out."""
        values = np.mean(colours, 0)
        return values if clipped.mean() > 0.5 else np.where(clipped, values.min(), values)

    if len(noise) > 1 and all(own.deviation for own in noise):
        ratio = root * deviation_of(mean([own.stabilised(p) for own, p in zip(noise, planes)]))
        if ratio > SHARED:
            noise = [own._replace(luminance=min(ratio, root)) for own in noise]
    if photograph.source and (step := photograph.source.step):
        # Compression rounds weak noise's highest frequencies to zero, and leaves the middle ones.
        smoothest = blocks_of(torch.from_numpy(mean(planes))[None, None]).smoothest()
        hidden = min(1.3 * float(smoothest.middle) ** 0.5, 0.4 * step)
        if root * hidden > np.mean([own.deviation * own.luminance for own in noise]):
            noise = [Noise(hidden, luminance=root)] * len(noise)
    return dict(enumerate(noise))


def by_channel(photograph: Photograph, noises: Noises) -> list[list[Noise]]:
    """For each channel, the noise of each of its slices."""
    return [[noises[k][i] for k in slices] for (_, i), slices in _channels(photograph).items()]


def _channels(photograph: Photograph) -> dict[tuple[int, int], list[int]]:
    """The slices of each channel, by a stack's channel and a pixel's sample."""
    found: dict[tuple[int, int], list[int]] = {}
    for k, channel in enumerate(photograph.slice_channels):
        for sample in photograph.measured:
            found.setdefault((channel, sample), []).append(k)
    return found


def excerpt(photograph: Photograph, k: int, sample: int) -> np.ndarray:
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
    return np.where(known, plane, plane[known].min() if known.any() else 0).astype(np.float64)


def deviation_of(plane: np.ndarray) -> float:
    return float(estimate_noise(torch.from_numpy(plane)[None, None]))


def _describes(noise: Noise, plane: np.ndarray) -> bool:
    return noise.deviation > 0 and 1 / UNLIKE < deviation_of(noise.stabilised(plane)) < UNLIKE


def _fitted(planes: Sequence[np.ndarray], blurred: bool) -> Noise:
    unit = max(float(abs(plane).max()) for plane in planes) or 1.0
    each = [blocks_of(torch.from_numpy(plane / unit)[None, None]) for plane in planes]
    blocks = Blocks(*(torch.cat(parts, 2)[0, 0] for parts in zip(*each)))
    if line := _growth(blocks):
        gain, zero = line
        variance = gain * float((blocks.brightness - zero).clamp(min=0).mean())
        return Noise(unit * variance**0.5, unit * gain, unit * zero)
    return Noise(unit * float(blocks.smoothest().deviation(blurred)))


def _growth(blocks: Blocks) -> tuple[float, float] | None:
    """The gain and zero of a line through the variances at each brightness, if it clearly rises."""
    blocks = Blocks(*(part[blocks.usable & (blocks.high > 0)] for part in blocks))
    if not len(blocks.brightness):
        return None
    # The ranges are narrower in the dark, where the variance changes fastest.
    height = (blocks.brightness - blocks.brightness.min()).sqrt()
    place = (height * (RANGES / height.max().clamp(min=1e-300))).floor().clamp(max=RANGES - 1)
    ranges = [Blocks(*(part[place == k] for part in blocks)) for k in range(RANGES)]
    smooth = [own.smoothest() for own in ranges if len(own.low) >= FEWEST]
    white = [(float(own.brightness), float(own.high)) for own in smooth if own.whiteness() > 0.85]
    if len(white) < 4:
        return None
    brightness, variance = np.array(white).T
    line = np.polynomial.Polynomial.fit(brightness, variance, 1, w=1 / variance)
    fit = line(brightness)
    if not 0 < GROWS * fit[0] < fit[-1] or np.sqrt(np.mean((variance / fit - 1) ** 2)) > MISFIT:
        return None
    return float(line.deriv()(0)), float(line.roots()[0])
