"""Runs a model over a picture, tile by tile."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._support.checks import Scalar
from ..denoisers import FilterDenoiser
from ..linear import Blur
from ..noise import Correlated
from ..noise.estimation import Found
from ..noise.models import are_faint, deviation_when_stabilised
from ..reconstruction import Reconstructor
from .noise import Noises, excerpt
from .photograph import PREMULTIPLIED, Photograph

# A tile is read with a margin, and fades into its neighbour within FADE of their border. All are
# multiples of four, so that every tile sees the same grid of blocks of pixels.
TILE, MARGIN, FADE = 384, 36, 12
ROUNDING = 12**-0.5  # the standard deviation of rounding to whole numbers
CLEAN = 0.5  # whole numbers with less noise than this stay as they are
ALIKE = 0.73  # the luminance's share of the detail, above which colours are denoised together
# Removing a blur assumes at least this much noise: a share of the picture's contrast, below which
# the solver leaves the borders ringing, and a share of a lossy format's step.
OF_CONTRAST, OF_STEP = 0.07, 0.12
MISSING = 1e3  # the noise that a missing value is given, beside that of the others
WILD, SAMPLED = 0.01, 1 << 16  # the share of values that may be wild, and how many are looked at
FURTHEST = 1e18  # from a tile's median, in the model's units, so that single precision holds it


class Job(NamedTuple):
    """Adjacent samples of one slice, which go through the model together."""

    slice: int
    samples: list[int]
    noise: list[Found] | None

    def of(self, stack: np.ndarray) -> np.ndarray:
        return stack[self.slice, ..., self.samples[0] : self.samples[-1] + 1]


def count_tiles(photograph: Photograph) -> int:
    slices, height, width, _ = photograph.stack.shape
    return slices * len(photograph.measured) * len(_spans(height, 0)) * len(_spans(width, 0))


def is_clean(noise: Found, photograph: Photograph) -> bool:
    return noise.deviation <= CLEAN * (photograph.pixels.dtype.kind != "f")


@torch.no_grad()
def denoised(
    photograph: Photograph,
    model: nn.Module,
    noises: Noises | None = None,
    kernel: np.ndarray | None = None,
    advance: Callable[[int], object] = lambda tiles: None,
    overwrite: bool = False,
) -> Photograph:
    """In overlapping tiles, so that only the pixels take much memory.

    With no `noises`, the model gets each channel alone, as a share of the white level. A
    `Reconstructor` needs them, and alone can remove the blur of a `kernel`. With `overwrite`, it
    may write into the picture's own pixels.
    """
    stack, premultiplied = photograph.stack, PREMULTIPLIED in photograph.extra_kinds
    result = stack if overwrite and stack.flags.writeable and not premultiplied else stack.copy()
    reach = 0 if kernel is None else -(-max(kernel.shape) // 4) * 4
    tiles = list(itertools.product(*(_spans(size, reach) for size in stack.shape[1:3])))
    for job in _jobs(photograph, noises, isinstance(model, Reconstructor)):
        image = job.of(stack)
        known = photograph.known(image)
        clean = job.noise and kernel is None and all(is_clean(n, photograph) for n in job.noise)
        if clean or not known.any():
            advance(len(tiles) * len(job.samples))
            continue
        first = image.flat[known.argmax()]
        least, most = (float(end(image, where=known, initial=first)) for end in (np.min, np.max))
        units = _units(job, photograph, _extent(image, known) or most - least, kernel)
        change = np.zeros(image.shape, np.float32)
        for (rows, down), (columns, across) in tiles:
            if (there := known[rows, columns]).any():
                planes = _wide(np.where(there, image[rows, columns], first)).unbind(2)
                tile = np.stack([unit.stabilised(p) for unit, p in zip(units, planes)], 2)
                own = _change(model, tile, there, job, kernel)
                change[rows, columns] += own * (down[:, None] * across)[..., None]
            advance(len(job.samples))
        if not np.isfinite(change).all():
            raise ValueError("The model gives values that are not finite; train it again.")
        limits = (least, most) if kernel is None else _limits(photograph, least, most)
        for top, (k, unit) in itertools.product(range(0, len(image), TILE), enumerate(units)):
            strip = np.s_[top : top + TILE, :, k]
            before = unit.stabilised(_wide(np.where(known[strip], image[strip], first)))
            values = unit.restored(before + _wide(change[strip])).numpy()
            _store(job.of(result)[strip], values.clip(*limits), photograph)
    if premultiplied:  # where a colour cannot exceed its alpha
        colours = result[..., : photograph.colours]
        alpha = stack[..., photograph.colours + photograph.extra_kinds.index(PREMULTIPLIED), None]
        np.minimum(colours, np.maximum(alpha, stack[..., : photograph.colours]), out=colours)
    return photograph._replace(pixels=result.reshape(photograph.pixels.shape))


def _wide(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values.astype(np.float64))


def _jobs(photograph: Photograph, noises: Noises | None, joint: bool) -> Iterator[Job]:
    for k in range(len(photograph.stack)):
        groups = [[sample] for sample in photograph.measured]
        if noises and joint and photograph.colours == 3 and _alike(photograph, k, noises[k]):
            groups = [[0, 1, 2], *groups[3:]]
        for group in groups:
            yield Job(k, group, [noises[k][sample] for sample in group] if noises else None)


def _alike(photograph: Photograph, k: int, noise: dict[int, Found]) -> bool:
    """Whether three channels show one scene, as colours do and a microscope's stains may not."""
    if noise[0].correlated:
        return True
    planes = [excerpt(photograph, k, sample) for sample in range(3)]
    grey = all(torch.equal(planes[0], plane) for plane in planes[1:])
    if grey or min(planes[0].shape) < 8 or not all(noise[i].deviation for i in range(3)):
        return False
    stable = torch.stack([noise[sample].stabilised(plane) for sample, plane in enumerate(planes)])
    coarse = nn.functional.avg_pool2d(stable, 4)
    detail = torch.cat([coarse.diff(dim=axis).flatten(1) for axis in (1, 2)], 1)
    products = detail @ detail.T / detail.shape[1] - torch.eye(3) / 8  # less those of the noise
    return bool(products.sum() / 3 > ALIKE * products.trace())


def _extent(image: np.ndarray, known: np.ndarray) -> float:
    """The range of all but a few values, which may be stars or stand for missing ones."""
    stride = max(round((image.size / SAMPLED) ** 0.5), 1)
    some = image[::stride, ::stride][known[::stride, ::stride]].astype(np.float64)
    return float(np.ptp(np.quantile(some, [WILD, 1 - WILD], method="nearest"))) if some.size else 0


def _units(
    job: Job, photograph: Photograph, extent: float, kernel: np.ndarray | None
) -> list[Found]:
    """What takes each sample to the model's units. A blur must stay linear, so it has no gain."""
    if job.noise is None:
        return [Found(photograph.white)]
    least = max(ROUNDING * (photograph.pixels.dtype.kind != "f"), 1e-6 * extent, 1e-300)
    if kernel is None:
        return [
            own if own.photons or own.correlated else Found(max(own.deviation, least))
            for own in job.noise
        ]
    least = max(least, OF_CONTRAST * _contrast(job.of(photograph.stack), photograph, kernel))
    rounding = OF_STEP * photograph.source.step if photograph.source else 0
    return [Found(max(math.hypot(own.deviation, rounding), least)) for own in job.noise]


def _contrast(image: np.ndarray, photograph: Photograph, kernel: np.ndarray) -> float:
    """The mean difference of pixels that are half a kernel apart."""
    lag = max(max(kernel.shape) // 2, 1)
    grid = image[::lag, ::lag]
    grid = np.where(photograph.known(grid), grid, np.nan).astype(np.float64)
    steps = np.concatenate([abs(np.diff(grid, axis=axis)).ravel() for axis in (0, 1)])
    steps = steps[np.isfinite(steps)]
    if not steps.size:
        return 0.0
    return float(steps.clip(0, 10 * np.quantile(steps, 1 - WILD) or None).mean())


def _store(target: np.ndarray, values: np.ndarray, photograph: Photograph) -> None:
    """A missing pixel stays so, and no other becomes one."""
    moved = photograph.known(target)
    if target.dtype.kind != "f":  # float64 cannot hold every integer of 64 bits
        values, moved = values.round(), moved & (abs(values - target) >= 0.5)
    new = np.where(moved, values, 0).astype(target.dtype)
    if photograph.no_data is not None:  # one step back, towards the old value
        hit, up = moved & ~photograph.known(new), target > new
        if target.dtype.kind == "f":
            new[hit] = np.nextafter(new[hit], target[hit])
        else:
            new[hit] = np.where(up[hit], new[hit] + 1, new[hit] - 1)
    np.copyto(target, new, where=moved)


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
    model: nn.Module, tile: np.ndarray, known: np.ndarray, job: Job, kernel: np.ndarray | None
) -> np.ndarray:
    """What the model adds to a tile, whose noise is 1 if the job knows it."""
    centre = np.ma.median(np.ma.array(tile, mask=~known), (0, 1)).filled(0)
    values = (np.where(known, tile, centre) - (centre if job.noise else 0)).clip(
        -FURTHEST, FURTHEST
    )
    y, there = (torch.from_numpy(v).permute(2, 0, 1)[None] for v in (values.astype("f"), known))
    if isinstance(model, Reconstructor):
        noise = job.noise[0].luminance if job.noise and len(job.noise) == 3 else 1.0
        weighted: Scalar | Correlated = noise if known.all() else torch.where(there, noise, MISSING)
        if job.noise and (shape := job.noise[0].correlated):
            weighted = Correlated(shape.spectrum / job.noise[0].deviation ** 2, shape.colour)
        x = _reconstructed(model, y, weighted, kernel)
        if job.noise and kernel is None and all(own.photons for own in job.noise):
            deviations = deviation_when_stabilised(x + x.new_tensor(centre)[:, None, None])
            if are_faint(deviations):
                x = model(y, None, torch.where(there, noise * deviations, MISSING), progress=False)
    elif isinstance(model, FilterDenoiser) and job.noise:
        x = (model(y * model.noise + 0.5) - 0.5) / model.noise
    else:
        x = model(y)
    return (x - y)[0].permute(1, 2, 0).numpy()


def _reconstructed(
    model: Reconstructor, y: Tensor, noise: Scalar | Correlated, kernel: np.ndarray | None
) -> Tensor:
    """The scene goes on beyond a blurred tile, so the unknown is larger, and nothing wraps."""
    if kernel is None:
        return model(y, None, noise, progress=False)
    x = model(y, Blur(torch.from_numpy(kernel).float(), "valid"), noise, progress=False)
    top, left = ((size - 1) // 2 for size in kernel.shape)
    return x[..., top : top + y.shape[2], left : left + y.shape[3]]
