"""The entry points on the CPU. Each thread takes images, or strips of them, one by one."""

import functools
from itertools import accumulate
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
    example_of,
    load,
    pointer_to,
    read,
    store,
    swap_float_mode,
    total,
    write,
    zeros,
)
from ..runtime.threads import share
from . import cpu_sweeps
from .cpu_copies import View, Window, copy_in, copy_out, packed, view_of
from .cpu_sweeps import Areas, Plan
from .layout import (
    D_DATA_WEIGHT,
    D_DUAL,
    D_IMAGE,
    D_WEIGHT,
    D_X,
    DATA_WEIGHT,
    DUAL,
    IMAGE,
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
STRIP = 512  # wider images are cut into overlapping strips


class Strip(NamedTuple):
    """The columns from `column` on, whose results are right from `low` to `high` among them."""

    column: int
    low: int
    high: int


class Task(NamedTuple):
    """One strip of every image. `output` is the result, or going backward its gradient."""

    given: Tensors
    output: View
    targets: Tensors
    strip: Strip
    grid: Grid
    plan: Plan
    offsets: Areas


@inner
def _areas(memory: Pointer, at: Areas) -> Areas:
    return Areas(
        memory + at.data,
        memory + at.d_state,
        memory + at.d_steps,
        memory + at.states,
        memory + at.rings,
        memory + at.blank,
        memory + at.edges,
    )


@inner
def _lay_out(memory: Pointer, task: Task, image: int) -> None:
    """Clear what the last image left, and copy this one in."""
    given, grid, at, slab, strip = task.given, task.grid, task.offsets, task.plan.slab, task.strip
    for i in range(0, at.states + grid.slabs * slab.states, WIDTH):
        store(memory + i, zeros(memory))
    whole = Window(image, strip.column, 0, grid.width)
    core = Window(image, strip.column, strip.low, strip.high * (task.plan.ring > 0))
    for offset, line, slab_size, view, window in (
        (at.data, IMAGE, slab.data, given.image, whole),
        (at.data, DATA_WEIGHT, slab.data, given.data_weight, whole),
        (at.data, WEIGHT, slab.data, given.weight, whole),
        (at.states, X, slab.states, given.start, whole),
        (at.d_state, D_X, slab.d_state, task.output, core),  # empty, going forward
    ):
        copy_in(memory + (offset + line * grid.pitch), slab_size, view, grid, window)


@inner
def _deliver_result(memory: Pointer, task: Task, image: int) -> None:
    grid, strip = task.grid, task.strip
    x = memory + (task.offsets.states + X * grid.pitch)
    core = Window(image, strip.column, strip.low, strip.high)
    copy_out(x, task.plan.slab.states, task.output, grid, core, False)


@inner
def _deliver_gradients(memory: Pointer, task: Task, image: int) -> None:
    targets, grid, at, slab = task.targets, task.grid, task.offsets, task.plan.slab
    whole = Window(image, task.strip.column, 0, grid.width)
    for offset, line, slab_size, view in (
        (at.data, D_IMAGE, slab.data, targets.image),
        (at.data, D_DATA_WEIGHT, slab.data, targets.data_weight),
        (at.data, D_WEIGHT, slab.data, targets.weight),
        (at.d_state, D_X, slab.d_state, targets.start),
    ):
        copy_out(memory + (offset + line * grid.pitch), slab_size, view, grid, whole, True)
    d_steps = pointer_to(targets.steps.address, read(memory)) + image * targets.steps.image
    for i in range(task.plan.iterations * STEP_COLUMNS if targets.steps.address else 0):
        write(d_steps + i, total(load(memory + (at.d_steps + i * WIDTH))))


@functools.cache
def _kernel(axes: int, isotropic: int, backward: bool) -> Any:
    """Numba compiles the arguments in as constants, which takes branches out of the loops."""

    def run(scratch: Any, task: Task, first: int, stop: int) -> None:
        _, slabs, size, width, margin, pitch, _ = task.grid
        grid, steps = Grid(axes, slabs, size, width, margin, pitch, isotropic), task.given.steps
        # Lines begin on cache lines.
        memory = address(scratch) + (margin + -scratch.ctypes.data // scratch.itemsize % LINE)
        areas, mode = _areas(memory, task.offsets), swap_float_mode(FLUSH_DENORMALS)
        cpu_sweeps.mark_edges(areas.edges, grid)
        for image in range(first, stop):
            table = pointer_to(steps.address, read(memory)) + image * steps.image
            _lay_out(memory, task, image)
            if backward:
                cpu_sweeps.backward(areas, grid, task.plan, table)
                _deliver_gradients(memory, task, image)
            else:
                cpu_sweeps.forward(areas, grid, task.plan, table)
                _deliver_result(memory, task, image)
        swap_float_mode(mode)

    run.__qualname__ += f"_{axes}_{isotropic}_{backward}"  # which names its file in the cache
    return entry(run)


def _strips(images: int, width: int, iterations: int) -> tuple[list[Strip], int]:
    """Strips of one width, which it also returns. No pixel is in more than two.

    An iteration carries information one pixel, so they reach K columns beyond their cores.
    """
    wanted = max(width // STRIP, -(-torch.get_num_threads() // images))
    count = min(wanted, width // (4 * iterations + LINE)) or 1
    own = -(-(width + 2 * iterations * (count - 1)) // count)
    columns = [(width - own) * k // max(count - 1, 1) for k in range(count)]
    cuts = [0, *(column + iterations for column in columns[1:]), width]
    return [Strip(at, low - at, high - at) for at, low, high in zip(columns, cuts, cuts[1:])], own


@functools.lru_cache(64)
def _plan(
    grid: Grid, iterations: int, itemsize: int, backward: bool, every: bool
) -> tuple[Plan, Areas, int]:
    """The plan, where each area begins, and the size of them all."""
    state, d_state = grid.lines(DUAL, 1) * grid.pitch, grid.lines(D_DUAL, 2) * grid.pitch
    data, span = ((D_WEIGHT if backward else WEIGHT) + 1) * grid.pitch, min(iterations, SPAN)

    def ring(span: int) -> int:
        return backward * (min(grid.slabs, 1 << (2 * span - 1).bit_length()) * state + LINE)

    while span > 8 and span * ring(span) * itemsize > RING_BYTES:
        span = (span + 1) // 2
    sizes = Areas(
        data=grid.slabs * data,
        d_state=backward * grid.slabs * d_state,
        d_steps=backward * iterations * STEP_COLUMNS * LINE,
        states=(-(-iterations // span) if backward else 1) * grid.slabs * state,
        rings=span * ring(span),
        blank=d_state,
        edges=2 * grid.pitch,
    )
    # The room after each area is for reads of a neighbour.
    *offsets, size = accumulate((size + 2 * grid.margin for size in sizes), initial=0)
    slab = Areas(data, d_state, 0, state, state, d_state, 0)
    return Plan(iterations, span, ring(span), slab, every), Areas(*offsets), size + LINE


def _run(
    given: Tensors, isotropic: bool, output: Tensor, targets: list[Tensors] | None = None
) -> None:
    """Going backward, each strip has `targets` of its own."""
    (images, *shape, width), iterations = given.image.shape, given.steps.shape[1]
    strips, strip_width = _strips(images, width, iterations)
    grid, dtype = grid_for((*shape, strip_width), isotropic), example_of(output).dtype
    every = targets is not None and targets[0].data_weight.numel() > 0
    plan, offsets, size = _plan(grid, iterations, dtype.itemsize, targets is not None, every)
    given, output = Tensors(*map(packed, given)), packed(output)
    inputs = Tensors(*map(view_of, given))
    views = [Tensors(*map(view_of, own)) for own in targets] if targets else [inputs] * len(strips)
    tasks = [Task(inputs, view_of(output), *own, grid, plan, offsets) for own in zip(views, strips)]
    kernel = _kernel(grid.axes, grid.isotropic, targets is not None)

    def work(first: int, stop: int) -> None:
        scratch = np.zeros(size, dtype)
        for k in range(first // images, -(-stop // images)):
            kernel(scratch, tasks[k], max(first - k * images, 0), min(stop - k * images, images))

    share(work, images * len(strips), grid.slabs * grid.size * iterations)


def forward(given: Tensors, isotropic: bool) -> Tensor:
    result = given.image.new_empty(given.image.shape)
    _run(given, isotropic, result)
    return result


def backward(given: Tensors, isotropic: bool, gradient: Tensor, targets: Tensors) -> None:
    """Adds the gradients to zeroed targets, of which those with no entries are not wanted.

    Strips that would add to the same entries get copies, so that threads never meet.
    """
    images, *_, width = given.image.shape
    count = len(_strips(images, width, given.steps.shape[1])[0])
    copies: dict[int, list[Tensor]] = {}
    for target in {id(target): target for target in targets}.values():
        by_column = target is not targets.steps and target.shape[-1] > 1
        spare = min(count, 2) - 1 if by_column else count - 1
        copies[id(target)] = [target, *(torch.zeros_like(target) for _ in range(spare))]
    columns = [copies[id(target)] for target in targets]
    by_strip = [Tensors(*(own[k % len(own)] for own in columns)) for k in range(count)]
    _run(given, isotropic, gradient, by_strip)
    for target, *others in copies.values():
        for other in others:
            target += other
