"""Total variation on a GPU: each pass is a launch over all pixels, and ends before the next.

No pass writes a line that it reads a neighbour in, since `ascend` writes to another state. The
backward pass recomputes about √K states at a time, from as many checkpoints.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..runtime import triton_blocks
from ..runtime.triton_blocks import for_triton, launch
from ..signals import layout as step_columns
from . import formulas, layout
from .formulas import Site
from .layout import D_WEIGHT, D_X, WEIGHT, Tensors, X, grid_for

BLOCK = tl.constexpr(256)
DESCEND, ASCEND, ASCEND_BACK, DESCEND_BACK = map(tl.constexpr, range(4))
DUAL, D_DUAL, STEP_COLUMNS = map(tl.constexpr, (layout.DUAL, layout.D_DUAL, layout.STEP_COLUMNS))
GAMMA, RELAXATION, ETA = map(
    tl.constexpr, (step_columns.GAMMA, step_columns.RELAXATION, step_columns.ETA)
)
NUMBERS = ["t", "iterations", "slabs", "depth", "size", "width", "margin", "pitch", "data_lines"]

# Here a pointer is already a block of addresses, one for each pixel.
_shared = for_triton(formulas, load=triton_blocks.read, store=triton_blocks.write)
descend, ascend = _shared.descend, _shared.ascend
descend_back, ascend_back = _shared.descend_back, _shared.ascend_back


@triton.jit(do_not_specialize=NUMBERS)
def kernel(
    states: tl.tensor,
    other: tl.tensor,
    all_data: tl.tensor,
    table: tl.tensor,
    d_table: tl.tensor,
    t: tl.int32,
    iterations: tl.int32,
    slabs: tl.int32,
    depth: tl.int32,
    size: tl.int32,
    width: tl.int32,
    margin: tl.int32,
    pitch: tl.int32,
    data_lines: tl.int32,
    AXES: tl.constexpr,
    ISOTROPIC: tl.constexpr,
    PASS: tl.constexpr,
) -> None:
    """A program runs one pass of iteration t on BLOCK consecutive pixels of one image.

    `other` is the next state, or going backward the state's gradient. An image takes `depth` slabs
    of an area: its own, and then zeros, which spare lanes work on, and the first slab has above it.
    Each program has a row of its own in `d_table` for each backward pass.
    """
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(slabs.to(tl.int64) * size, BLOCK)
    image, pixel = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    slab, i = pixel // size, pixel % size
    here = image * depth + slab
    above = tl.where(slab > 0, here - 1, here + depth - 1)
    below = tl.where(slab < slabs - 1, here + 1, here)

    steps = table + (image * iterations + t) * STEP_COLUMNS
    gamma, relaxation, eta = (
        tl.load(steps + GAMMA),
        tl.load(steps + RELAXATION),
        tl.load(steps + ETA),
    )
    has_across, has_middle = i % width < width - 1, i < size - width
    site = Site(AXES, pitch, width, ISOTROPIC, has_across, has_middle, gamma, relaxation, eta)
    state, volume = states + margin + i, (DUAL + AXES) * pitch
    d_state, d_volume = other + margin + i, (D_DUAL + 2 * AXES) * pitch
    data = all_data + margin + i + here * data_lines * pitch
    sums = d_table + ((program * 2 + (PASS == DESCEND_BACK)) * iterations + t) * STEP_COLUMNS
    own, lower = state + here * volume, state + below * volume
    if PASS == DESCEND:
        descend(own, state + above * volume, data, site)
    elif PASS == ASCEND:
        ascend(own, lower, other + margin + i + here * volume, data, site)
    elif PASS == ASCEND_BACK:
        d_own, d_lower = d_state + here * d_volume, d_state + below * d_volume
        d_relaxation, d_eta = ascend_back(own, lower, d_own, d_lower, data, site)
        tl.store(sums + RELAXATION, tl.sum(d_relaxation, 0))
        tl.store(sums + ETA, tl.sum(d_eta, 0))
    else:
        d_own, d_upper = d_state + here * d_volume, d_state + above * d_volume
        d_gamma, d_relaxation, d_eta = descend_back(own, d_own, d_upper, data, site, True)
        tl.store(sums + GAMMA, tl.sum(d_gamma, 0))
        tl.store(sums + RELAXATION, tl.sum(d_relaxation, 0))
        tl.store(sums + ETA, tl.sum(d_eta, 0))


class _Run:
    """A call's working memory, and its passes."""

    def __init__(self, given: Tensors, isotropic: bool, backward: bool) -> None:
        self.steps, self.images = given.steps, len(given.image)
        self.grid = grid = grid_for(tuple(given.image.shape[1:]), isotropic)
        self.blocks = triton.cdiv(grid.slabs * grid.size, BLOCK.value)
        self.depth = triton.cdiv(self.blocks * BLOCK.value, grid.size) + 1
        self.data, self.start = self.area((D_WEIGHT if backward else WEIGHT) + 1), self.state()
        grid.fill(self.data, self.start, given)
        shape = (self.images, 2 * self.blocks, self.steps.shape[1], layout.STEP_COLUMNS)
        self.d_steps = self.steps.new_zeros(shape if backward else 1)

    def area(self, lines: int) -> Tensor:
        return self.steps.new_zeros(self.images, self.depth, lines, self.grid.pitch)

    def state(self) -> Tensor:
        return self.area(self.grid.lines(layout.DUAL, 1))

    def launch(self, which: tl.constexpr, t: int, state: Tensor, other: Tensor) -> None:
        grid, programs = self.grid, (self.images * self.blocks,)
        tensors = (state, other, self.data, self.steps, self.d_steps)
        sizes = (grid.slabs, self.depth, grid.size, grid.width, grid.margin, grid.pitch)
        numbers = (t, self.steps.shape[1], *sizes, self.data.shape[2])
        constants = {"AXES": grid.axes, "ISOTROPIC": bool(grid.isotropic), "PASS": which.value}
        launch(kernel, programs, *tensors, *numbers, **constants, num_warps=8)

    def advance(self, t: int, state: Tensor, after: Tensor) -> Tensor:
        self.launch(DESCEND, t, state, after)
        self.launch(ASCEND, t, state, after)
        return after


def forward(given: Tensors, isotropic: bool) -> Tensor:
    run = _Run(given, isotropic, False)
    state, spare = run.start, run.state()
    for t in range(given.steps.shape[1]):
        state, spare = run.advance(t, state, spare), state
    return given.image.new_empty(given.image.shape).copy_(run.grid.pixels(state, X))


def backward(given: Tensors, isotropic: bool, gradient: Tensor, targets: Tensors) -> None:
    """Adds the gradients to the targets, of which those with no entries are not wanted."""
    run, iterations = _Run(given, isotropic, True), given.steps.shape[1]
    span = math.isqrt(iterations - 1) + 1
    history, checkpoints = [run.state() for _ in range(span)], [run.start]
    d_state = run.area(run.grid.lines(layout.D_DUAL, 2))
    run.grid.pixels(d_state, D_X).copy_(gradient)

    def replay(first: int, start: Tensor) -> list[Tensor]:
        states = [start, *history]
        for t in range(first, min(first + span, iterations)):
            run.advance(t, states[t - first], states[t - first + 1])
        return states

    firsts = range(0, iterations, span)
    for first in firsts[:-1]:
        checkpoints.append(replay(first, checkpoints[-1])[-1].clone())
    for first in reversed(firsts):
        states = replay(first, checkpoints.pop())
        for t in reversed(range(first, min(first + span, iterations))):
            run.launch(ASCEND_BACK, t, states[t - first], d_state)
            run.launch(DESCEND_BACK, t, states[t - first], d_state)
    for target, part in zip(targets, run.grid.gradients(run.data, d_state, run.d_steps.sum(1))):
        if target.numel():
            target += part.sum_to_size(target.shape)
