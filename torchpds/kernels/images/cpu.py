"""Total variation on the CPU, many iterations to a sweep.

An iteration on a slab needs only the adjacent slabs. So a sweep down the image runs each iteration
one slab behind the one before, and what it works on stays in the cache, however large the image:

    tick 5:   iteration 0 on slab 5,  iteration 1 on slab 4,  iteration 2 on slab 3, ...

Going backward, the adjoints follow in the same sweep, from the last iteration to the first. Each
iteration's state is then needed only for a few ticks, and lives in a short ring of slabs.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.compiling import entry, inner
from ..runtime.numba_blocks import (
    FLUSH_DENORMALS,
    WIDTH,
    Pointer,
    address,
    load,
    read,
    swap_float_mode,
    zeros,
)
from ..runtime.threads import share
from ..signals.layout import ETA, GAMMA, RELAXATION
from .formulas import Site, accumulate, ascend, ascend_back, descend, descend_back
from .layout import (
    D_DUAL,
    D_WEIGHT,
    D_X,
    DUAL,
    LINE,
    STEP_COLUMNS,
    WEIGHT,
    Grid,
    Tensors,
    X,
    grid_for,
)

SPAN = 32  # the most iterations in a sweep
RING_BYTES = 1 << 24  # sweeps are shorter where their rings would take more
JOB_PIXELS = 1 << 14  # small images are laid out together, up to this many pixels
STRIP = 512  # wider images are cut into overlapping strips


class Areas(NamedTuple):
    """Working memory, with a row for each image. `states` has one for the start of each sweep."""

    steps: Any
    data: Any
    states: Any
    d_state: Any
    d_steps: Any
    rings: Any
    blank: Any  # a slab of zeros, followed by two lines that say which pixels have a next one


class Track(NamedTuple):
    """Where a sweep finds the state of each iteration but its first."""

    start: Pointer
    later: Pointer
    ring: int  # the distance between two iterations' rings, or 0 to work in place
    iterations: int
    volume: int  # the size of a slab


@inner
def _slab(track: Track, t: int, slab: int) -> Pointer:
    if t == 0:
        return track.start + slab * track.volume
    if track.ring == 0:
        return track.later + slab * track.volume
    mask = 2 * (track.iterations - t) - 1  # the state lives so many ticks; round up to 2ⁿ − 1
    mask |= mask >> 1
    mask |= mask >> 2
    mask |= mask >> 4
    return track.later + ((t - 1) * track.ring + (slab & mask) * track.volume)


@inner
def _site(grid: Grid, axes: int, edges: Pointer, steps: Any) -> Site:
    gamma, relaxation, eta = steps
    across, middle = load(edges) == 1, load(edges + grid.pitch) == 1
    return Site(
        axes, grid.pitch, grid.width, grid.isotropic, across, middle, gamma, relaxation, eta
    )


@inner
def _steps(table: Pointer, t: int) -> Any:
    row, zero = table + t * STEP_COLUMNS, zeros(table)
    return zero + read(row + GAMMA), zero + read(row + RELAXATION), zero + read(row + ETA)


@inner
def _sweep(
    areas: Areas, grid: Grid, axes: int, image: int, first: int, track: Track, every: int
) -> None:
    """Iterations from `first` on, followed by their adjoints if the track has rings."""
    slabs, count, backward = grid.slabs, track.iterations, track.ring != 0
    table, blank = address(areas.steps[image, first]), address(areas.blank) + grid.margin
    edges = blank + (len(areas.blank) - 2) * grid.pitch
    data, data_volume = address(areas.data[image]) + grid.margin, areas.data[0, 0].size
    d_first, d_volume = address(areas.d_state[image]) + grid.margin, len(areas.blank) - 2
    d_volume *= grid.pitch
    d_table = address(areas.d_steps[image, first])
    for tick in range(slabs + count * (1 + backward)):
        for t in range(max(0, tick - slabs), min(count, tick + 1)):
            slab, steps = tick - t, _steps(table, t)
            state = _slab(track, t, min(slab, slabs - 1))
            above = _slab(track, t, slab - 1) if slab else blank
            if slab < slabs:
                own = data + slab * data_volume
                for i in range(0, grid.size, WIDTH):
                    descend(state + i, above + i, own + i, _site(grid, axes, edges + i, steps))
            if slab and not (backward and t == count - 1):
                after, own = _slab(track, t + 1, slab - 1), data + (slab - 1) * data_volume
                for i in range(0, grid.size, WIDTH):
                    site = _site(grid, axes, edges + i, steps)
                    ascend(above + i, state + i, after + i, own + i, site)
        for lag in range(max(0, tick - count - slabs + 1), backward * min(count, tick - count + 1)):
            t, slab = count - 1 - lag, tick - count - lag
            steps, lower = _steps(table, t), min(slab + 1, slabs - 1)
            state, below = _slab(track, t, slab), _slab(track, t, lower)
            d_state, d_below = d_first + slab * d_volume, d_first + lower * d_volume
            d_above, own = d_state + -d_volume if slab else blank, data + slab * data_volume
            d_gamma = d_relaxation = d_eta = zeros(table)
            for i in range(0, grid.size, WIDTH):
                site = _site(grid, axes, edges + i, steps)
                of_relaxation, of_eta = ascend_back(
                    state + i, below + i, d_state + i, d_below + i, own + i, site
                )
                d_relaxation, d_eta = d_relaxation + of_relaxation, d_eta + of_eta
            for i in range(0, grid.size, WIDTH):
                site = _site(grid, axes, edges + i, steps)
                of_gamma, of_relaxation = descend_back(
                    state + i, d_state + i, d_above + i, own + i, site, every
                )
                d_gamma, d_relaxation = d_gamma + of_gamma, d_relaxation + of_relaxation
            sums = d_table + t * STEP_COLUMNS * WIDTH
            accumulate(sums + GAMMA * WIDTH, d_gamma)
            accumulate(sums + RELAXATION * WIDTH, d_relaxation)
            accumulate(sums + ETA * WIDTH, d_eta)


@inner
def _iterate(areas: Areas, grid: Grid, axes: int, span: int, backward: bool, every: int) -> None:
    """Forward, it leaves the result in the first state. Backward, each sweep leaves the next."""
    mode, iterations = swap_float_mode(FLUSH_DENORMALS), areas.steps.shape[1]
    sweeps, volume = (iterations + span - 1) // span, areas.states[0, 0, 0].size
    for image in range(len(areas.steps)):
        for visit in range(2 * sweeps - 1 if backward else sweeps):
            index = min(visit, 2 * sweeps - 2 - visit)
            count = min(span, iterations - index * span)
            start = address(areas.states[index * backward, image]) + grid.margin
            if backward and visit >= sweeps - 1:
                later, ring = address(areas.rings) + grid.margin, areas.rings.shape[1]
            else:
                later, ring = address(areas.states[(index + 1) * backward, image]) + grid.margin, 0
            track = Track(start, later, ring, count, volume)
            _sweep(areas, grid, axes, image, index * span, track, every)
    swap_float_mode(mode)


@entry
def _on_images(areas: Areas, grid: Grid, span: int, backward: bool, every: bool) -> None:
    _iterate(areas, grid, 2, span, backward, every)


@entry
def _on_volumes(areas: Areas, grid: Grid, span: int, backward: bool, every: bool) -> None:
    _iterate(areas, grid, 3, span, backward, every)


class Job(NamedTuple):
    """Some images, and a strip of their last axis whose results are right in its `core`."""

    images: slice
    strip: slice
    core: slice  # within the strip

    def cut(self, array: Any) -> Any:
        return array[self.images, ..., self.strip if array.shape[-1] > 1 else slice(None)]


def _jobs(shape: tuple[int, ...], iterations: int) -> list[Job]:
    """An iteration carries information one pixel, so strips overlap by K on each side.

    No pixel is in more than two strips, so the order in which their gradients add is no matter.
    """
    images, width, threads = shape[0], shape[-1], torch.get_num_threads()
    strips = min(max(width // STRIP, -(-threads // images)), width // (4 * iterations + LINE)) or 1
    together = max(1, min(JOB_PIXELS * images // int(np.prod(shape)), images // threads))
    jobs = []
    for k in range(strips):
        low, high = width * k // strips, width * (k + 1) // strips
        strip = slice(max(0, low - iterations), min(width, high + iterations))
        core = slice(low - strip.start, high - strip.start)
        jobs += [Job(slice(i, i + together), strip, core) for i in range(0, images, together)]
    return jobs


def _aligned_zeros(dtype: Any, *shape: int) -> Any:
    """Beginning on a cache line, and with room after it for reads of a neighbour."""
    size = int(np.prod(shape))
    memory = np.zeros(size + shape[-1] + LINE, dtype)
    skip = -memory.ctypes.data // memory.itemsize % LINE
    return memory[skip : skip + size].reshape(shape)


def _allocate(steps: Any, grid: Grid, backward: bool) -> tuple[Areas, int]:
    """The areas, and how many iterations a sweep takes."""
    (images, iterations, _), dtype = steps.shape, steps.dtype
    lines, d_lines, span = grid.lines(DUAL, 1), grid.lines(D_DUAL, 3), min(iterations, SPAN)

    def ring_size(span: int) -> int:
        return min(grid.slabs, 1 << (2 * span - 1).bit_length()) * lines * grid.pitch + LINE

    while span > 8 and span * ring_size(span) * dtype.itemsize > RING_BYTES:
        span = (span + 1) // 2
    sweeps, data_lines = (-(-iterations // span), D_WEIGHT + 1) if backward else (1, WEIGHT + 1)
    blank = _aligned_zeros(dtype, d_lines + 2, grid.pitch)
    across, middle = blank[d_lines:, grid.margin : grid.margin + grid.size]
    across.reshape(-1, grid.width)[:, :-1], middle[: -grid.width] = 1, 1
    areas = Areas(
        steps=steps,
        data=_aligned_zeros(dtype, images, grid.slabs, data_lines, grid.pitch),
        states=_aligned_zeros(dtype, sweeps, images, grid.slabs, lines, grid.pitch),
        d_state=_aligned_zeros(dtype, images, grid.slabs * backward, d_lines, grid.pitch),
        d_steps=_aligned_zeros(dtype, images, iterations, STEP_COLUMNS, WIDTH),
        rings=_aligned_zeros(dtype, span * backward, ring_size(span) * backward),
        blank=blank,
    )
    return areas, span


def _run(
    given: Tensors, isotropic: bool, gradient: Any, every: bool, deliver: Callable[..., None]
) -> None:
    arrays, backward = Tensors(*(value.numpy(force=True) for value in given)), gradient is not None
    jobs = _jobs(arrays.image.shape, arrays.steps.shape[1])

    def work(first: int, stop: int) -> None:
        shape = None
        for job in jobs[first:stop]:
            own = Tensors(*map(job.cut, arrays))._replace(steps=arrays.steps[job.images])
            if own.image.shape != shape:
                shape, grid = own.image.shape, grid_for(own.image.shape[1:], isotropic)
                areas, span = _allocate(own.steps, grid, backward)
            else:  # which is cheaper than new pages
                areas = areas._replace(steps=own.steps)
                for area in (areas.data, areas.states[0], areas.d_state, areas.d_steps):
                    area.fill(0)
            grid.fill(areas.data, areas.states[0], own)
            if backward:
                grid.pixels(areas.d_state, D_X)[..., job.core] = job.cut(gradient)[..., job.core]
            (_on_images if grid.axes == 2 else _on_volumes)(areas, grid, span, backward, every)
            deliver(job, grid, areas)

    share(work, len(jobs), given.image.numel() * arrays.steps.shape[1] // len(jobs))


def forward(given: Tensors, isotropic: bool) -> Tensor:
    result = given.image.new_empty(given.image.shape)
    array = result.numpy()

    def deliver(job: Job, grid: Grid, areas: Areas) -> None:
        job.cut(array)[..., job.core] = grid.pixels(areas.states[0], X)[..., job.core]

    _run(given, isotropic, None, False, deliver)
    return result


def backward(given: Tensors, isotropic: bool, gradient: Tensor, targets: Tensors) -> None:
    """Adds the gradients to the targets, of which those with no entries are not wanted."""
    arrays, lock = Tensors(*(value.numpy() for value in targets)), threading.Lock()
    sums: list[tuple[Job, Any, Any]] = []  # those that every strip adds to

    def deliver(job: Job, grid: Grid, areas: Areas) -> None:
        found = grid.gradients(areas.data, areas.d_state, areas.d_steps.sum(-1))
        parts: dict[int, tuple[Any, Any]] = {}
        for target, part in zip(arrays, found):
            if target.size:
                narrow = tuple(axis for axis in range(1, part.ndim) if target.shape[axis] == 1)
                part = part.sum(narrow, keepdims=True) if narrow else part
                _, earlier = parts.get(id(target), (None, None))
                parts[id(target)] = target, part if earlier is None else earlier + part
        with lock:
            for target, part in parts.values():
                if target is arrays.steps or target.shape[-1] == 1:
                    sums.append((job, target, part.copy()))
                else:
                    job.cut(target)[...] += part

    if targets.start is targets.image:
        arrays = arrays._replace(start=arrays.image)
    _run(given, isotropic, gradient.numpy(force=True), bool(arrays.data_weight.size), deliver)
    for job, target, part in sorted(sums, key=lambda entry: entry[0].strip.start):
        target[job.images] += part
