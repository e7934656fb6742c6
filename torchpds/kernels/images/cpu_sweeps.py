"""Total variation on the CPU, many iterations to a sweep.

An iteration on a slab needs only the adjacent slabs. So a sweep down the image runs each iteration
one slab behind the one before, and what it works on stays in the cache, however large the image:

    tick 5:   iteration 0 on slab 5,  iteration 1 on slab 4,  iteration 2 on slab 3, ...

Going backward, the adjoints follow in the same sweep, from the last iteration to the first. Each
iteration's state is then needed only for a few ticks, and lives in a short ring of slabs.
"""

from typing import Any, NamedTuple

from ..runtime.compiling import inner
from ..runtime.numba_blocks import (
    WIDTH,
    Pointer,
    between,
    load,
    read,
    remainders,
    store,
    where,
    zeros,
)
from ..signals.layout import ETA, GAMMA, RELAXATION
from .formulas import Site, accumulate, ascend, ascend_back, descend, descend_back
from .layout import STEP_COLUMNS, Grid


class Areas(NamedTuple):
    """A thread's working memory for one image: where each area begins, or the size of its slabs."""

    data: Any
    d_state: Any
    d_steps: Any  # a block of partial sums for each step
    states: Any  # one for the start of each sweep
    rings: Any
    blank: Any  # a slab of zeros
    edges: Any  # two lines, which say which pixels have a next one across, and along the middle


class Plan(NamedTuple):
    iterations: int
    span: int  # the iterations in a sweep
    ring: int  # the size of an iteration's ring, or 0 if there is no backward pass
    slab: Areas
    every: bool  # whether the data weight needs its gradient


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
def mark_edges(edges: Pointer, grid: Grid) -> None:
    one = zeros(edges) + 1
    for i in range(0, grid.size, WIDTH):
        column = remainders(edges, i, grid.width)
        across = where(between(0, grid.size - i), where(column == grid.width - 1, 0, one), 0)
        store(edges + i, across)
        store(edges + (grid.pitch + i), where(between(0, grid.size - grid.width - i), one, 0))


@inner
def _site(grid: Grid, edges: Pointer, steps: Any) -> Site:
    gamma, relaxation, eta = steps
    across, middle = load(edges) == 1, load(edges + grid.pitch) == 1
    return Site(
        grid.axes, grid.pitch, grid.width, grid.isotropic, across, middle, gamma, relaxation, eta
    )


@inner
def _steps(table: Pointer, t: int) -> Any:
    row, zero = table + t * STEP_COLUMNS, zeros(table)
    return zero + read(row + GAMMA), zero + read(row + RELAXATION), zero + read(row + ETA)


@inner
def _advance(areas: Areas, grid: Grid, plan: Plan, track: Track, tick: int, table: Pointer) -> None:
    """Each iteration's node on its slab, and then its next state on the slab above."""
    slabs, count = grid.slabs, track.iterations
    for t in range(max(0, tick - slabs), min(count, tick + 1)):
        slab, steps = tick - t, _steps(table, t)
        state = _slab(track, t, min(slab, slabs - 1))
        above = _slab(track, t, slab - 1) if slab else areas.blank
        if slab < slabs:
            data = areas.data + slab * plan.slab.data
            for i in range(0, grid.size, WIDTH):
                descend(state + i, above + i, data + i, _site(grid, areas.edges + i, steps))
        if slab and not (track.ring and t == count - 1):
            after, data = _slab(track, t + 1, slab - 1), areas.data + (slab - 1) * plan.slab.data
            for i in range(0, grid.size, WIDTH):
                site = _site(grid, areas.edges + i, steps)
                ascend(above + i, state + i, after + i, data + i, site)


@inner
def _retreat(
    areas: Areas, grid: Grid, plan: Plan, track: Track, tick: int, table: Pointer, sums: Pointer
) -> None:
    """Each iteration's adjoint on its slab. The last iteration's begins at tick 0."""
    slabs, count, d_volume = grid.slabs, track.iterations, plan.slab.d_state
    for lag in range(max(0, tick - slabs + 1), min(count, tick + 1)):
        t, slab = count - 1 - lag, tick - lag
        steps, lower = _steps(table, t), min(slab + 1, slabs - 1)
        state, below = _slab(track, t, slab), _slab(track, t, lower)
        d_state, d_below = areas.d_state + slab * d_volume, areas.d_state + lower * d_volume
        d_above = d_state + -d_volume if slab else areas.blank
        data = areas.data + slab * plan.slab.data
        d_gamma = d_relaxation = d_eta = zeros(table)
        for i in range(0, grid.size, WIDTH):
            site = _site(grid, areas.edges + i, steps)
            of_relaxation, of_eta = ascend_back(
                state + i, below + i, d_state + i, d_below + i, data + i, site
            )
            d_relaxation, d_eta = d_relaxation + of_relaxation, d_eta + of_eta
        for i in range(0, grid.size, WIDTH):
            site = _site(grid, areas.edges + i, steps)
            of_gamma, of_relaxation, of_eta = descend_back(
                state + i, d_state + i, d_above + i, data + i, site, plan.every
            )
            d_gamma, d_relaxation = d_gamma + of_gamma, d_relaxation + of_relaxation
            d_eta += of_eta
        row = sums + t * STEP_COLUMNS * WIDTH
        accumulate(row + GAMMA * WIDTH, d_gamma)
        accumulate(row + RELAXATION * WIDTH, d_relaxation)
        accumulate(row + ETA * WIDTH, d_eta)


@inner
def forward(areas: Areas, grid: Grid, plan: Plan, table: Pointer) -> None:
    """All the iterations, in place on the first state."""
    for first in range(0, plan.iterations, plan.span):
        count = min(plan.span, plan.iterations - first)
        track = Track(areas.states, areas.states, 0, count, plan.slab.states)
        for tick in range(grid.slabs + count):
            _advance(areas, grid, plan, track, tick, table + first * STEP_COLUMNS)


@inner
def backward(areas: Areas, grid: Grid, plan: Plan, table: Pointer) -> None:
    """Each sweep but the last leaves the next one's start. Then all go again, with adjoints."""
    sweeps, state_size = -(-plan.iterations // plan.span), grid.slabs * plan.slab.states
    for visit in range(2 * sweeps - 1):
        index, returning = min(visit, 2 * sweeps - 2 - visit), visit >= sweeps - 1
        first, start = index * plan.span, areas.states + index * state_size
        count, steps = min(plan.span, plan.iterations - first), table + first * STEP_COLUMNS
        later = areas.rings if returning else start + state_size
        track = Track(start, later, plan.ring * returning, count, plan.slab.states)
        sums = areas.d_steps + first * STEP_COLUMNS * WIDTH
        for tick in range(grid.slabs + count * (1 + returning)):
            _advance(areas, grid, plan, track, tick, steps)
            if returning:
                _retreat(areas, grid, plan, track, tick - count, steps, sums)
