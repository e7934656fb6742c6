"""Filtering a chunk, its transpose, and its gradient in the filters, as small matrix products.

Each holds a tile of 5 × 2 blocks in registers: ten multiply-adds for seven reads.
`places` describes the chunk's blocks, of which there is an even `count`.
"""

from typing import NamedTuple

from ..runtime.compiling import inner, shared
from ..runtime.numba_blocks import (
    WIDTH,
    Block,
    Pointer,
    is_null,
    load,
    prefetch,
    read,
    store,
    total,
    write,
    zeros,
)
from .layout import IN_BAND, IN_DUAL, IN_RADIUS, PLACE, ROW, TILE, Grid, Tables


class Ahead(NamedTuple):
    """Two duals and a radius to fetch while the arithmetic runs, and their filters' strides."""

    first: Pointer
    second: Pointer
    stride: int
    radius: Pointer
    radius_stride: int


@inner
def _fetch(source: Pointer, stride: int, f: int, offset: int) -> None:
    if not is_null(source):
        for k in range(TILE):
            prefetch(source + ((f + k) * stride + offset))


@inner
def _tile(
    matrix: Pointer, terms: int, offsets: Pointer, first: Pointer, second: Pointer
) -> tuple[tuple[Block, Block], ...]:
    """Five packed rows of a matrix, times the blocks at these offsets from two places."""
    a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = zeros(matrix)
    for k in range(terms):
        offset, column = read(offsets + k), matrix + TILE * k
        u, v = load(first + offset), load(second + offset)
        a0, b0 = a0 + read(column) * u, b0 + read(column) * v
        a1, b1 = a1 + read(column + 1) * u, b1 + read(column + 1) * v
        a2, b2 = a2 + read(column + 2) * u, b2 + read(column + 2) * v
        a3, b3 = a3 + read(column + 3) * u, b3 + read(column + 3) * v
        a4, b4 = a4 + read(column + 4) * u, b4 + read(column + 4) * v
    return (a0, b0), (a1, b1), (a2, b2), (a3, b3), (a4, b4)


@inner
def _put(target: Pointer, pair: tuple[Block, Block]) -> None:
    store(target, pair[0])
    store(target + WIDTH, pair[1])


@inner
def _add(first: Pointer, second: Pointer, offset: int, pair: tuple[Block, Block]) -> None:
    store(first + offset, load(first + offset) + pair[0])
    store(second + offset, load(second + offset) + pair[1])


@inner
def _start(places: Pointer, block: int) -> int:
    return read(places + (block * PLACE + IN_BAND))


@shared
def pack(target: Pointer, matrix: Pointer, rows: int, columns: int, transposed: bool) -> None:
    """A matrix, or the transpose of one, in the order that tiles read it."""
    down, along = (1, rows) if transposed else (columns, 1)
    for row in range(rows):
        start = target + (row // TILE * TILE * columns + row % TILE)
        for column in range(columns):
            write(start + TILE * column, read(matrix + (row * down + column * along)))


@shared
def correlate(
    responses: Pointer, filters: Pointer, band: Pointer, grid: Grid, taps: Pointer,
    places: Pointer, count: int, ahead: Ahead,
) -> None:  # fmt: skip
    for f in range(0, grid.filters, TILE):
        for q in range(0, count, 2):
            in_dual = read(places + (q * PLACE + IN_DUAL))
            _fetch(ahead.first, ahead.stride, f, in_dual)
            _fetch(ahead.second, ahead.stride, f, in_dual)
            _fetch(ahead.radius, ahead.radius_stride, f, read(places + (q * PLACE + IN_RADIUS)))
            first, second = band + _start(places, q), band + _start(places, q + 1)
            tile = _tile(filters + f * grid.taps, grid.taps, taps, first, second)
            target = responses + (f * ROW + q * WIDTH)
            _put(target, tile[0])
            _put(target + ROW, tile[1])
            _put(target + 2 * ROW, tile[2])
            _put(target + 3 * ROW, tile[3])
            _put(target + 4 * ROW, tile[4])


@shared
def add_transposed(
    band: Pointer, filters: Pointer, responses: Pointer, grid: Grid, tables: Tables,
    places: Pointer, count: int,
) -> None:  # fmt: skip
    for t in range(0, grid.taps, TILE):
        matrix, taps = filters + t * grid.filters, tables.taps + t
        for q in range(0, count, 2):
            source = responses + q * WIDTH
            tile = _tile(matrix, grid.filters, tables.rows, source, source + WIDTH)
            first, second = band + _start(places, q), band + _start(places, q + 1)
            _add(first, second, read(taps), tile[0])
            _add(first, second, read(taps + 1), tile[1])
            _add(first, second, read(taps + 2), tile[2])
            _add(first, second, read(taps + 3), tile[3])
            if t + 4 < grid.taps:
                _add(first, second, read(taps + 4), tile[4])


@shared
def add_filter_gradient(
    sums: Pointer, responses: Pointer, band: Pointer, grid: Grid, taps: Pointer,
    places: Pointer, count: int,
) -> None:  # fmt: skip
    """`sums` has a block for each tap of each filter, tile after tile."""
    for f in range(0, grid.filters, 2):
        for t in range(0, grid.taps, TILE):
            x0, x1, x2 = band + read(taps + t), band + read(taps + t + 1), band + read(taps + t + 2)
            x3, x4 = band + read(taps + t + 3), band + read(taps + t + 4)
            a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = zeros(sums)
            for q in range(count):
                source, at = responses + (f * ROW + q * WIDTH), _start(places, q)
                u, v = load(source), load(source + ROW)
                a0, b0 = a0 + load(x0 + at) * u, b0 + load(x0 + at) * v
                a1, b1 = a1 + load(x1 + at) * u, b1 + load(x1 + at) * v
                a2, b2 = a2 + load(x2 + at) * u, b2 + load(x2 + at) * v
                a3, b3 = a3 + load(x3 + at) * u, b3 + load(x3 + at) * v
                a4, b4 = a4 + load(x4 + at) * u, b4 + load(x4 + at) * v
            others = sums + TILE * WIDTH
            _add(sums, others, 0, (a0, b0))
            _add(sums, others, WIDTH, (a1, b1))
            _add(sums, others, 2 * WIDTH, (a2, b2))
            _add(sums, others, 3 * WIDTH, (a3, b3))
            _add(sums, others, 4 * WIDTH, (a4, b4))
            sums = others + TILE * WIDTH


@shared
def deliver_filter_gradient(target: Pointer, sums: Pointer, grid: Grid) -> None:
    """Writes the matrix that `add_filter_gradient` has summed, and clears the sums."""
    for first_filter in range(0, grid.filters, 2):
        for first_tap in range(0, grid.taps, TILE):
            for f in range(first_filter, first_filter + 2):
                for t in range(first_tap, first_tap + TILE):
                    if f < grid.filters and t < grid.taps:
                        write(target + (f * grid.taps + t), total(load(sums)))
                    store(sums, zeros(sums))
                    sums = sums + WIDTH
