"""Estimates a picture's noise, and runs a model over it tile by tile."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..denoisers import FilterDenoiser
from ..linear import Blur
from ..reconstruction import Reconstructor
from ..reconstruction.noise import BLOCK, estimate_noise
from .photograph import PREMULTIPLIED, UNSPECIFIED, Photograph

# A tile is read with a margin, and fades into its neighbour within FADE of their border. All are
# multiples of four, so that every tile sees the same grid of blocks of pixels.
TILE, MARGIN, FADE = 384, 36, 12
MOST_SLICES, MOST_PIXELS = 8, 1 << 22  # of a channel and of a slice, from which noise is estimated
ROUNDING = 12**-0.5  # the standard deviation of rounding to whole numbers
CLEAN = 0.5  # whole numbers with less noise than this stay as they are
ALIKE = 1.6  # the largest ratio of the colours' noise at which they are denoised together
MISSING = 1e3  # the noise that a missing value is given, beside that of the others

Noise = dict[tuple[int, int], float]  # by a stack's channel and a pixel's sample


class Job(NamedTuple):
    """Adjacent samples of one slice, which go through the model together."""

    slice: int
    samples: list[int]
    noise: list[float] | None


def _stack(photograph: Photograph) -> tuple[np.ndarray, Sequence[int]]:
    pixels = photograph.pixels if photograph.pixels.ndim > 3 else photograph.pixels[None]
    return pixels, photograph.channels or [0] * len(pixels)


def _measured(photograph: Photograph) -> list[int]:
    """The samples that are not alpha."""
    kinds = [UNSPECIFIED] * photograph.colours + list(photograph.extra_kinds)
    return [sample for sample, kind in enumerate(kinds) if kind == UNSPECIFIED]


def _known(pixels: np.ndarray, photograph: Photograph) -> np.ndarray:
    known = np.isfinite(pixels)
    return known if photograph.no_data is None else known & (pixels != photograph.no_data)


def uniform_noise(photograph: Photograph, noise: float) -> Noise:
    channels = sorted(set(_stack(photograph)[1]))
    return dict.fromkeys(itertools.product(channels, _measured(photograph)), noise)


def estimated_noise(photograph: Photograph) -> Noise:
    """In the pixels' own units. A channel's is the median over some of its slices."""
    (pixels, channels), noise = _stack(photograph), uniform_noise(photograph, 0.0)
    if min(pixels.shape[1:3]) < BLOCK:
        raise ValueError(
            f"The noise of a picture under {BLOCK} × {BLOCK} cannot be estimated; give --noise."
        )
    for channel, sample in noise:
        slices = [k for k, own in enumerate(channels) if own == channel]
        slices = slices[:: -(-len(slices) // MOST_SLICES)]
        levels = [_noise_of(pixels[k, ..., sample], photograph) for k in slices]
        noise[channel, sample] = float(np.median([each for each in levels if each] or [0]))
    return noise


def _noise_of(plane: np.ndarray, photograph: Photograph) -> float:
    for axis in (0, 1):  # of a large picture, evenly spaced strips
        strips = plane.shape[axis] // (8 * BLOCK)
        stride = min(strips, round((plane.size / MOST_PIXELS) ** (0.5 + axis / 2)))
        if stride > 1:
            plane = plane.compress(np.arange(plane.shape[axis]) // (8 * BLOCK) % stride == 0, axis)
    known = _known(plane, photograph)
    if not known.any():
        return 0.0
    least = plane[known].min()  # a block that touches it is left out
    values = np.where(known, plane, least).astype(np.float64)
    return float(estimate_noise(torch.from_numpy(values)[None, None]))


def _jobs(photograph: Photograph, noise: Noise | None, joint: bool) -> Iterator[Job]:
    pixels, channels = _stack(photograph)
    for k, channel in enumerate(channels):
        groups = [[sample] for sample in _measured(photograph)]
        if noise is not None and joint and photograph.colours == 3:
            levels = [noise[channel, sample] for sample in range(3)]
            grey = all(np.array_equal(pixels[k, ..., 0], pixels[k, ..., i]) for i in (1, 2))
            if 0 < max(levels) <= ALIKE * min(levels) and not grey:
                groups = [[0, 1, 2], *groups[3:]]
        for group in groups:
            yield Job(k, group, None if noise is None else [noise[channel, i] for i in group])


def count_tiles(photograph: Photograph) -> int:
    pixels, _ = _stack(photograph)
    tiles = len(_spans(pixels.shape[1], 0)) * len(_spans(pixels.shape[2], 0))
    return len(pixels) * len(_measured(photograph)) * tiles


@torch.no_grad()
def denoised(
    photograph: Photograph,
    model: nn.Module,
    noise: Noise | None = None,
    kernel: np.ndarray | None = None,
    advance: Callable[[int], object] = lambda tiles: None,
) -> Photograph:
    """In overlapping tiles, so that only the pixels take much memory.

    With no `noise`, the model gets each channel alone, as a share of the white level. A
    `Reconstructor` needs it, and alone can remove the blur of a `kernel`.
    """
    pixels, _ = _stack(photograph)
    result, whole = pixels.copy(), pixels.dtype.kind != "f"
    reach = 0 if kernel is None else -(-max(kernel.shape) // 4) * 4
    tiles = list(itertools.product(*(_spans(size, reach) for size in pixels.shape[1:3])))
    for job in _jobs(photograph, noise, isinstance(model, Reconstructor)):
        image = pixels[job.slice, ..., job.samples[0] : job.samples[-1] + 1]
        known = _known(image, photograph)
        clean = job.noise is not None and max(job.noise) <= CLEAN * whole and kernel is None
        if clean or not known.any():
            advance(len(tiles) * len(job.samples))
            continue
        least, most = (float(each(image[known])) for each in (np.min, np.max))
        units = np.array(job.noise or [photograph.white], np.float64)
        if job.noise is not None:
            units = units.clip(max(ROUNDING * whole, 1e-6 * (most - least), 1e-300))
        change = np.zeros(image.shape, np.float32)
        for (rows, down), (columns, across) in tiles:
            there = known[rows, columns]
            if there.any():
                own = _change(model, image[rows, columns], there, units, job.noise is None, kernel)
                change[rows, columns] += own * (down[:, None] * across)[..., None]
            advance(len(job.samples))
        if not np.isfinite(change).all():
            raise ValueError("The model gives values that are not finite; train it again.")
        low, high = (least, most) if kernel is None else _limits(photograph, least, most)
        strips = [slice(top, top + TILE) for top in range(0, len(image), TILE)]
        for rows, (k, sample) in itertools.product(strips, enumerate(job.samples)):
            added = change[rows, :, k] * units[k]
            values = (image[rows, :, k] + added).clip(low, high)
            moved = known[rows, :, k] & (abs(added) >= 0.5 * whole)
            target = result[job.slice, rows, :, sample]
            np.copyto(target, values.round() if whole else values, "unsafe", moved)
    if PREMULTIPLIED in photograph.extra_kinds:  # where a colour cannot exceed its alpha
        colours = result[..., : photograph.colours]
        alpha = pixels[..., photograph.colours + photograph.extra_kinds.index(PREMULTIPLIED), None]
        np.minimum(colours, np.maximum(alpha, pixels[..., : photograph.colours]), out=colours)
    return photograph._replace(pixels=result.reshape(photograph.pixels.shape))


def _limits(photograph: Photograph, least: float, most: float) -> tuple[float, float]:
    """Of a sharpened picture. Floats stay above 0 and below 1 if they were."""
    dtype = photograph.pixels.dtype
    if dtype.kind != "f":
        return np.iinfo(dtype).min, np.nextafter(photograph.white, 0)
    largest = float(np.finfo(dtype).max)
    return 0 if least >= 0 else -largest, 1 if least >= 0 and 0.5 < most <= 1 else largest


def _spans(size: int, reach: int) -> list[tuple[slice, np.ndarray]]:
    """Along one axis, what each tile reads, and its weight there. The weights add up to 1."""
    count, spans = -(-size // TILE), []
    cuts = [size * k // count // 4 * 4 for k in range(count)] + [size]
    for first, stop in itertools.pairwise(cuts):
        span = slice(max(first - MARGIN - reach, 0), min(stop + MARGIN + reach, size))
        places = np.arange(span.start, span.stop) + 0.5
        rise, fall = (((places - cut + FADE) / (2 * FADE)).clip(0, 1) for cut in (first, stop))
        spans.append((span, (rise if first else 1) - (fall if stop < size else 0) + 0 * places))
    return spans


def _change(
    model: nn.Module,
    tile: np.ndarray,
    known: np.ndarray,
    units: np.ndarray,
    as_it_is: bool,
    kernel: np.ndarray | None,
) -> np.ndarray:
    """What the model adds to a tile, in `units`, which are its noise unless it goes `as_it_is`."""
    values = np.where(known, tile, 0) / units
    centre = values.sum((0, 1)) / known.sum((0, 1)).clip(1)
    values = np.where(known, values, centre) - (0 if as_it_is else centre)
    y, there = (torch.from_numpy(v).permute(2, 0, 1)[None] for v in (values.astype("f"), known))
    if isinstance(model, Reconstructor):
        x = _reconstructed(model, y, 1.0 if known.all() else torch.where(there, 1, MISSING), kernel)
    elif isinstance(model, FilterDenoiser) and not as_it_is:
        x = (model(y * model.noise + 0.5) - 0.5) / model.noise
    else:
        x = model(y)
    return (x - y)[0].permute(1, 2, 0).numpy()


def _reconstructed(
    model: Reconstructor, y: Tensor, noise: float | Tensor, kernel: np.ndarray | None
) -> Tensor:
    """The scene goes on beyond a blurred tile, so the unknown is larger, and nothing wraps."""
    if kernel is None:
        return model(y, None, noise)
    x = model(y, Blur(torch.from_numpy(kernel).float(), "valid"), noise)
    top, left = ((size - 1) // 2 for size in kernel.shape)
    return x[..., top : top + y.shape[2], left : left + y.shape[3]]
