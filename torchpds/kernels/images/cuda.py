"""Total variation on a GPU: each iteration is one launch over all pixels, each way.

A launch reads one state and writes another, and a pixel computes again what it needs of its
neighbours, so no two threads meet. The backward pass computes the states again. If they are too
large to keep, it takes about √K at a time, from as many checkpoints.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..runtime import triton_blocks
from ..runtime.triton_blocks import Repeated, for_triton, total
from ..signals import layout as step_columns
from . import formulas, layout
from .formulas import Site, Vector
from .layout import D_WEIGHT, D_X, WEIGHT, Tensors, X, grid_for

BLOCK = tl.constexpr(256)
STATE_BYTES = 1 << 28  # up to which the backward pass keeps every state
NODE, DUAL, D_DUAL = map(tl.constexpr, (layout.NODE, layout.DUAL, layout.D_DUAL))
STEP_COLUMNS, GAMMA, RELAXATION, ETA = map(
    tl.constexpr,
    (layout.STEP_COLUMNS, step_columns.GAMMA, step_columns.RELAXATION, step_columns.ETA),
)
SIZES = ["images", "iterations", "slabs", "depth", "size", "width", "margin", "pitch", "data_lines"]

# Here a pointer is already a block of addresses, one for each pixel.
_shared = for_triton(formulas, load=triton_blocks.read, store=triton_blocks.write)
node_at, ascend_from, pulled_at = _shared.node_at, _shared.ascend_from, _shared.pulled_at
descend_back_from, ascend_back_from = _shared.descend_back_from, _shared.ascend_back_from


@triton.jit
def step(steps: tl.tensor, column: tl.constexpr, exists: tl.tensor) -> tl.tensor:
    """Steps of zero stand for the iterations before the first and after the last."""
    return tl.load(steps + column, exists, 0)


@triton.jit(do_not_specialize=["t", "slot", "other", *SIZES])
def kernel(
    t: tl.int32,
    slot: tl.int32,
    other: tl.int32,
    states: tl.tensor,
    d_states: tl.tensor,
    all_data: tl.tensor,
    table: tl.tensor,
    d_table: tl.tensor,
    images: tl.int32,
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
    BACKWARD: tl.constexpr,
) -> None:
    """A program takes BLOCK consecutive pixels of one image.

    Iteration t starts from the state in `slot`, and iteration t + 1 from that in `other`. Going
    backward, it finishes the adjoint of iteration t + 1, and begins that of t. Two states'
    gradients take turns, and each program has two rows of its own in `d_table`.

    An image takes `depth` slabs of an area: its own, and then zeros, which spare lanes work on, and
    the first slab has above it.
    """
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(slabs.to(tl.int64) * size, BLOCK)
    image, pixel = program // blocks, program % blocks * BLOCK + tl.arange(0, BLOCK)
    slab, i = pixel // size, pixel % size
    here, area = image * depth + slab, images.to(tl.int64) * depth
    above = tl.where(slab > 0, here - 1, here + depth - 1)
    has_below, has_across, has_middle = slab < slabs - 1, i % width < width - 1, i < size - width
    below = tl.where(has_below, here + 1, here)

    steps = table + (image * iterations + t) * STEP_COLUMNS
    gamma, relaxation = step(steps, GAMMA, t >= 0), step(steps, RELAXATION, t >= 0)
    eta = step(steps, ETA, t >= 0)
    site = Site(AXES, pitch, width, ISOTROPIC, has_across, has_middle, gamma, relaxation, eta)
    volume, data_volume = (DUAL + AXES) * pitch, data_lines * pitch
    state = states + margin + i + slot * area * volume
    own, upper, lower = state + here * volume, state + above * volume, state + below * volume
    following = states + margin + i + (other * area + here) * volume
    data = all_data + margin + i + here * data_volume
    # A pixel with no neighbour stands in for it, which keeps every read inside its own lines.
    across, middle = has_across.to(tl.int32), has_middle.to(tl.int32) * width

    if not BACKWARD:
        node = node_at(own, upper, data, site)
        down = node_at(lower, own, data + (below - here) * data_volume, site) - node
        right = node_at(own + across, upper + across, data + across, site) - node
        inward = right
        if AXES == 3:
            inward = node_at(own + middle, upper + middle, data + middle, site) - node
        rise = Vector(
            tl.where(has_below, down, 0),
            tl.where(has_across, right, 0),
            tl.where(has_middle, inward, 0),
        )
        tl.store(own + NODE * pitch, node)
        ascend_from(node, rise, own, lower, following, data, site)
    else:
        steps, exists = steps + STEP_COLUMNS, t + 1 < iterations
        gamma, relaxation = step(steps, GAMMA, exists), step(steps, RELAXATION, exists)
        eta = step(steps, ETA, exists)
        later = Site(AXES, pitch, width, ISOTROPIC, has_across, has_middle, gamma, relaxation, eta)
        d_volume, turn = (D_DUAL + 2 * AXES) * pitch, (iterations - 1 - t) % 2
        d_state = d_states + margin + i + turn * area * d_volume
        d_own, d_upper = d_state + here * d_volume, d_state + above * d_volume
        d_after = d_states + margin + i + ((1 - turn) * area + here) * d_volume

        pulled = pulled_at(d_own, d_upper, later)
        down = pulled_at(d_state + below * d_volume, d_own, later).d_move - pulled.d_move
        right = pulled_at(d_own + across, d_upper + across, later).d_move - pulled.d_move
        inward = right
        if AXES == 3:
            inward = pulled_at(d_own + middle, d_upper + middle, later).d_move - pulled.d_move
        rise = Vector(
            tl.where(has_below, gamma * down, 0),
            tl.where(has_across, gamma * right, 0),
            tl.where(has_middle, gamma * inward, 0),
        )
        sums = d_table + (program * 2 * iterations + t) * STEP_COLUMNS
        d_gamma, d_relaxation, d_eta = descend_back_from(
            pulled, following, d_own, d_after, data, later, True
        )
        tl.store(sums + STEP_COLUMNS + GAMMA, total(d_gamma), exists)
        tl.store(sums + STEP_COLUMNS + RELAXATION, total(d_relaxation), exists)
        tl.store(sums + STEP_COLUMNS + ETA, total(d_eta), exists)
        if t >= 0:
            sums += iterations * STEP_COLUMNS
            d_relaxation, d_eta = ascend_back_from(rise, own, lower, d_own, d_after, data, site)
            tl.store(sums + RELAXATION, total(d_relaxation))
            tl.store(sums + ETA, total(d_eta))


class _Run:
    """A call's working memory."""

    def __init__(self, given: Tensors, isotropic: bool, backward: bool) -> None:
        self.steps, (self.images, self.iterations, _) = given.steps, given.steps.shape
        self.grid = grid = grid_for(tuple(given.image.shape[1:]), isotropic)
        self.blocks = -(-grid.slabs * grid.size // BLOCK.value)
        self.depth = -(-self.blocks * BLOCK.value // grid.size) + 1
        self.data = self.areas(1, (D_WEIGHT if backward else WEIGHT) + 1)[0]
        self.lines = grid.lines(layout.DUAL, 1)

    def areas(self, count: int, lines: int) -> Tensor:
        return self.steps.new_zeros(count, self.images, self.depth, lines, self.grid.pitch)

    def launcher(
        self, states: Tensor, d_states: Tensor, d_steps: Tensor, backward: bool
    ) -> Repeated:
        """To call with t and the two slots."""
        grid, tensors = self.grid, (states, d_states, self.data, self.steps, d_steps)
        counts = self.images, self.iterations, grid.slabs, self.depth
        sizes = grid.size, grid.width, grid.margin, grid.pitch, self.data.shape[2]
        arguments = (*tensors, *counts, *sizes, grid.axes, bool(grid.isotropic), backward)
        return Repeated(kernel, self.images * self.blocks, arguments, num_warps=8)


def forward(given: Tensors, isotropic: bool) -> Tensor:
    run = _Run(given, isotropic, False)
    states = run.areas(2, run.lines)
    run.grid.fill(run.data, states[0], given)
    with run.launcher(states, states, states, False) as advance:
        for t in range(run.iterations):
            advance(t, t % 2, 1 - t % 2)
    result = run.grid.pixels(states[run.iterations % 2], X)
    return given.image.new_empty(given.image.shape).copy_(result)


def backward(given: Tensors, isotropic: bool, gradient: Tensor, targets: Tensors) -> None:
    """Adds the gradients to the targets, of which those with no entries are not wanted."""
    run = _Run(given, isotropic, True)
    iterations, state_bytes = run.iterations, run.data.nbytes * run.lines // run.data.shape[2]
    span = iterations if iterations * state_bytes <= STATE_BYTES else math.isqrt(iterations - 1) + 1
    firsts = range(0, iterations, span)

    def slot(t: int) -> int:
        """The checkpoints come first, and then the states between two of them."""
        return -(-t // span) if t % span == 0 or t == iterations else len(firsts) + t % span

    states, d_states = (
        run.areas(len(firsts) + span, run.lines),
        run.areas(2, run.grid.lines(layout.D_DUAL, 2)),
    )
    d_steps = run.steps.new_zeros(run.images, 2 * run.blocks, iterations, layout.STEP_COLUMNS)
    run.grid.fill(run.data, states[0], given)
    run.grid.pixels(d_states[0], D_X).copy_(gradient)
    with (
        run.launcher(states, states, states, False) as advance,
        run.launcher(states, d_states, d_steps, True) as retreat,
    ):
        for t in range(firsts[-1]):
            advance(t, slot(t), slot(t + 1))
        for first in reversed(firsts):
            own = range(first, min(first + span, iterations))
            for t in own:
                advance(t, slot(t), slot(t + 1))
            for t in reversed(own):
                retreat(t, slot(t), slot(t + 1))
        retreat(-1, 0, 0)
    d_start = d_states[(iterations + 1) % 2]
    for target, part in zip(targets, run.grid.gradients(run.data, d_start, d_steps.sum(1))):
        if target.numel():
            target += part.sum_to_size(target.shape)
