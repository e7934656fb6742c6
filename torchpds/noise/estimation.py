"""Tells white, correlated and photon noise apart, for the library and for the command."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.checks import floating, warn
from .._support.tensors import in_float64, matched, per_sample, root
from ..prox.lengths import inverse_peak
from . import models
from .blocks import BLOCK, FEWEST, Blocks, blocks_of, estimate_noise
from .models import Correlated, Photons
from .spectra import smoothest

RANGES = 12  # of brightness, in each of which the noise is measured
GROWS = 2.0  # the least ratio of the variances in bright and dark parts that is taken as real
MISFIT = 0.25  # the most by which those variances may miss their line, as a share of it
SHARED = 1.2  # the least ratio of the luminance's noise to a colour's that is taken as real
FEW = 20  # photons in the median pixel, up to which single ones are looked for
# It cannot tell if the smoothest parts vary so many times more than the noise that it found, and
# by this share of the picture's own deviation.
DOUBTFUL, VISIBLE = 4.0, 0.04
DOUBT = "No part of the picture is smooth, so it cannot tell fine texture from noise"

Model = Tensor | Photons | Correlated


class Found(NamedTuple):
    """The noise of one channel, in the pixels' own units.

    Attributes:
        deviation: the root of the mean variance.
        luminance: how many times stronger it is in the luminance, as the colours share it.
        correlated: that of the whole picture, if the channel is one of its colours.
    """

    deviation: float
    photons: Photons | None = None
    luminance: float = 1.0
    correlated: Correlated | None = None
    doubtful: bool = False

    def stabilised(self, values: Tensor) -> Tensor:
        """Values whose noise is 1 at every brightness."""
        if self.photons is None:
            return values / self.deviation
        return models.stabilised(self.photons, values)

    def restored(self, values: Tensor) -> Tensor:
        if self.photons is None:
            return values * self.deviation
        return models.restored(self.photons, values)


def estimate(y: Tensor) -> float | Tensor | Photons | Correlated:
    """The noise of images (batch, channels, height, width): a standard deviation, or its kind.

    Flat, saturated and drawn regions are ignored. It warns if it cannot tell noise from texture.
    For several images it has a value for each, and they must have one kind of noise.
    """
    if floating(y, "y", allow_complex=True).ndim < 3 or min(y.shape[-2:]) < BLOCK or not len(y):
        raise ValueError(
            f"y must be a batch of images of at least {BLOCK} × {BLOCK} pixels, not shape "
            f"{tuple(y.shape)}; add the missing axes with [None]."
        )
    (_, noise), *others = kinds_in(y.detach(), blurred=False)
    if others:
        raise ValueError("The images have unlike kinds of noise; estimate each one alone.")
    return float(noise) if isinstance(noise, Tensor) and len(y) == 1 else noise


def white_noise(y: Tensor, blurred: bool) -> Tensor:
    """One standard deviation for each sample. It has a gradient, and the host reads no value."""
    parts = torch.stack([y.real, y.imag], 1) if y.is_complex() else y
    levels = estimate_noise(parts[:, None].flatten(1, -3), blurred)
    unit = inverse_peak(levels, [1])
    return root((levels * unit).square().mean(1) * (1 + y.is_complex())) / unit[:, 0]


def kinds_in(y: Tensor, blurred: bool) -> list[tuple[Tensor, Model]]:
    """For each kind of noise, which samples have it, and its values, which the rest borrow."""
    white = matched(white_noise(in_float64(y, y), blurred), y.real)  # whatever one pixel holds
    if y.is_complex():
        return [(torch.ones_like(white, dtype=torch.bool), white)]
    found = [_of_sample(sample, blurred) for sample in in_float64(y.detach(), y).cpu()]
    if any(each.doubtful for each in found):
        warn(f"{DOUBT}, and the estimate may be far too low. If you see noise, give noise=.")
    kinds = [type(each.correlated or each.photons) for each in found]
    result: list[tuple[Tensor, Model]] = []
    for kind in dict.fromkeys(kinds):
        own = [each if k is kind else found[kinds.index(kind)] for k, each in zip(kinds, found)]
        members = torch.tensor([k is kind for k in kinds], device=y.device)
        result.append((members, _joined(own, y) or white))
    return result


def _joined(found: Sequence[Found], y: Tensor) -> Photons | Correlated | None:
    if spectra := [each.correlated for each in found if each.correlated]:
        power = matched(torch.stack([each.spectrum for each in spectra]), y)
        between = power.shape[1:2] if spectra[0].colour else [1] * (y.ndim - 3)
        return Correlated(power.reshape(len(y), *between, *power.shape[2:]), spectra[0].colour)
    counts = [each.photons for each in found if each.photons]
    if len(counts) < 2:
        return counts[0] if counts else None
    gain, offset = y.new_tensor([[each.gain, each.offset] for each in counts]).T
    return Photons(per_sample(gain, y), per_sample(offset, y))


def _of_sample(sample: Tensor, blurred: bool) -> Found:
    """Its channels share one estimate."""
    planes, colour = sample[None].flatten(0, -3), sample.shape[:-2] == (3,)
    planes = torch.where(planes.isfinite(), planes, planes.nan_to_num(torch.inf).min())
    own = of_channel(planes[:: -(-len(planes) // 8)].unbind(), blurred)
    shown = planes if colour else planes[len(planes) // 2, None]
    return own if blurred else with_spectrum(shown, [own])[0]


def of_channel(planes: Sequence[Tensor], blurred: bool) -> Found:
    """White noise or photons, from images in float64."""
    unit = max(float(plane.abs().max()) for plane in planes) or 1.0
    if (photons := _single_photons(planes[0])) is not None:
        return Found(float(models.variance(photons, planes[0]).mean().sqrt()), photons)
    each = [blocks_of(plane[None, None] / unit) for plane in planes]
    blocks = Blocks(*(torch.cat(parts, 2)[0, 0] for parts in zip(*each)))
    if line := _whole_counts(planes[0] / unit, blocks) or _growth(blocks):
        gain, zero = line
        variance = gain * float((blocks.brightness - zero).clamp(min=0).mean())
        return Found(unit * variance**0.5, Photons(unit * gain, unit * zero))
    return Found(unit * float(blocks.smoothest().deviation(blurred)))


def with_spectrum(picture: Tensor, found: Sequence[Found]) -> list[Found]:
    """What was found for a grey or colour picture's channels, unless its noise is correlated."""
    centred = picture - picture.flatten(1).median(1).values[:, None, None]
    unit = float(centred.abs().max()) or 1.0
    spectrum, detail = smoothest(centred / unit)
    if spectrum is not None:
        noise = Correlated(unit**2 * spectrum, len(picture) == 3)
        return [Found(unit * detail, correlated=noise)] * len(found)
    known = max(each.deviation * each.luminance for each in found) / unit
    doubtful = detail > max(DOUBTFUL * known, VISIBLE * float((centred / unit).std()))
    return [each._replace(doubtful=doubtful) for each in found]


def of_colours(picture: Tensor, found: Sequence[Found], step: float) -> list[Found]:
    """Corrects the colours' own estimates by what their luminance shows.

    `step` is that by which a lossy format has rounded the picture, or 0.
    """
    root, ends = len(found) ** 0.5, picture.flatten(1).aminmax(dim=1)
    clipped = torch.stack([picture == end[:, None, None] for end in ends]).flatten(0, 1).any(0)

    def mean(colours: Tensor) -> Tensor:
        """With its least value where a colour may be clipped, which leaves those blocks out."""
        values = colours.mean(0)
        return values if clipped.float().mean() > 0.5 else values.masked_fill(clipped, values.min())

    if len(found) > 1 and all(own.deviation for own in found):
        stable = torch.stack([own.stabilised(plane) for own, plane in zip(found, picture)])
        if (ratio := root * deviation_of(mean(stable))) > SHARED:
            found = [own._replace(luminance=min(ratio, root)) for own in found]
    if step:  # it rounds weak noise's highest frequencies to zero, and leaves the middle ones
        middle = float(blocks_of(mean(picture)[None, None]).smoothest().middle)
        hidden = min(1.3 * middle**0.5, 0.4 * step)
        if root * hidden > np.mean([own.deviation * own.luminance for own in found]):
            return [Found(hidden, luminance=root)] * len(found)
    return list(found)


def deviation_of(plane: Tensor) -> float:
    return float(estimate_noise(plane[None, None]))


def _single_photons(plane: Tensor) -> Photons | None:
    """So few that many blocks hold the least value, and look clipped. Steps show the gain."""
    least = plane.min()
    above = plane - least
    if not above.any():
        return None
    gain = above[above > 0].min()
    counts = above / gain
    if counts.median() > FEW or ((counts - counts.round()).abs() > 0.01).float().mean() > 0.001:
        return None
    # Where neighbours have one mean, their squared difference is their sum, on average.
    differences, sums = counts[:, 1:] - counts[:, :-1], counts[:, 1:] + counts[:, :-1]
    ratios = (differences.square() / sums)[sums > 1.5][sums[sums > 1.5].argsort(stable=True)]
    if len(ratios) < 200 or not all(0.75 < part.mean() < 1.35 for part in ratios.chunk(3)):
        return None
    return Photons(float(gain), float(least))


def _whole_counts(plane: Tensor, blocks: Blocks) -> tuple[float, float] | None:
    """The gain and zero, if the values' own steps give the variance in dark and bright parts."""
    levels, kept = plane[:256].unique(), blocks.usable.nonzero()[:, 0]
    if len(levels) < 3 or len(kept) < 3 * FEWEST:
        return None
    gain, thirds = float(levels.diff().min()), kept[blocks.brightness[kept].argsort()].chunk(3)
    smooth = [Blocks(*(part[own] for part in blocks)).smoothest() for own in thirds]
    for zero in (0.0, float(levels[0])):
        expected = [gain * (float(own.brightness) - zero) for own in smooth]
        fits = all(0.8 * v < float(own.high) < 1.25 * v for own, v in zip(smooth, expected))
        if fits and expected[-1] > GROWS * expected[0]:
            return gain, zero
    return None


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
