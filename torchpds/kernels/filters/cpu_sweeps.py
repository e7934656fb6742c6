"""A thread's work: for each of its bands, pad the images, and sweep the chunks."""

import functools
from typing import Any

from ..runtime.compiling import entry, inner, shared
from ..runtime.numba_blocks import (
    FLUSH_DENORMALS,
    WIDTH,
    Pointer,
    address,
    pointer_to,
    read,
    swap_float_mode,
    write,
)
from . import cpu_entries as entries
from .cpu_borders import blocks_in, clear, fold, pad, place_chunk, rescale
from .cpu_entries import Chunk
from .cpu_products import (
    Ahead,
    add_filter_gradient,
    add_transposed,
    correlate,
    deliver_filter_gradient,
    pack,
)
from .layout import BLOCKS, Areas, Arrays, Grid, Radius, Tables

BOX, BALL, ENERGY = range(3)


@inner
def _row(location: int, row: int, size: int, like: Pointer) -> Pointer:
    """A row of the tensor at this address. If there is no tensor, it is a null pointer."""
    return pointer_to(location, read(like)) + (row * size if location else 0)


@inner
def _tables(table: Pointer, at: Tables) -> Tables:
    return Tables(
        table + at.taps, table + at.rows, table + at.depths, table + at.heights, table + at.widths
    )


@inner
def _areas(memory: Pointer, at: Areas) -> Areas:
    return Areas(
        memory + at.point, memory + at.move, memory + at.d_force, memory + at.inner,
        memory + at.outer, memory + at.stepped, memory + at.filters, memory + at.transposed,
        memory + at.next_filters, memory + at.d_filters, memory + at.d_next_filters,
    )  # fmt: skip


@inner
def _sample_radius(radius: Radius, sample: int, like: Pointer) -> Radius:
    return Radius(
        _row(radius.values, sample, radius.sample, like),
        _row(radius.gradient, sample, radius.sample, like),
        0, radius.filter, radius.depth, radius.height, radius.coarse,
    )  # fmt: skip


@inner
def _chunk(
    given: Arrays, grid: Grid, sample: int, places: Pointer, count: int, outer: int, like: Pointer
) -> Chunk:
    stride = grid.depth * grid.height * grid.width
    size = grid.filters * stride
    return Chunk(
        places, count, grid.filters, stride, _row(given.dual, sample, size, like),
        _row(given.stepped, sample, size, like), _row(given.d_dual, sample, size, like),
        _row(given.d_stepped, sample, size, like), outer != 0,
    )  # fmt: skip


@inner
def _pad(
    target: Pointer, location: int, scale: float, grid: Grid, tables: Tables, item: int
) -> None:
    if location:
        size = grid.channels * grid.depth * grid.height * grid.width
        image = _row(location, item // grid.bands, size, target)
        pad(target, image, scale, grid, tables, item % grid.bands)


@inner
def _cleared_band(location: int, item: int, grid: Grid, like: Pointer) -> Pointer:
    band = _row(location, item, grid.padded_size, like)
    clear(band, grid.padded_size if location else 0)
    return band


@inner
def _fold(
    location: int, bands: int, grid: Grid, tables: Tables, sample: int, like: Pointer
) -> Pointer:
    size = grid.channels * grid.depth * grid.height * grid.width
    image = _row(location, sample, size, like)
    clear(image, size)
    for band in range(grid.bands):
        padded = _row(bands, sample * grid.bands + band, grid.padded_size, like)
        fold(image, padded, grid, tables, band)
    return image


@shared
def _deliver(given: Arrays, grid: Grid, tables: Tables, sample: int, like: Pointer) -> None:
    """Writes a sample's images. The sweep's gradients are those of η·point and η·move."""
    if given.force:
        _fold(given.force_image, given.force, grid, tables, sample, like)
    d_eta, size = 0.0, grid.channels * grid.depth * grid.height * grid.width
    for target, bands, source in (
        (given.d_point_image, given.d_point, given.point),
        (given.d_move_image, given.d_move, given.move),
    ):
        if bands:
            image = _fold(target, bands, grid, tables, sample, like)
            if given.eta:
                eta = read(_row(given.eta, sample, 1, like))
                d_eta += rescale(image, _row(source, sample, size, like), eta, grid)
    if given.d_eta:
        write(_row(given.d_eta, sample, 1, like), d_eta)


@functools.cache
def sweep(kind: int, backward: bool) -> Any:
    """The kernel for one kind of entry and one direction, which Numba compiles in as constants."""

    def run(
        scratch: Any, chunk_table: Any, table: Any, grid: Grid, starts: Tables, offsets: Areas,
        given: Arrays, radii: Radius, first: int, stop: int,
    ) -> None:  # fmt: skip
        memory = address(scratch) + -scratch.ctypes.data // scratch.itemsize % (2 * WIDTH)
        areas, tables = _areas(memory, offsets), _tables(address(table), starts)
        places, taps, matrix = address(chunk_table), tables.taps, grid.filters * grid.taps
        mode, one = swap_float_mode(FLUSH_DENORMALS), scratch.dtype.type(1)
        filters = _row(given.filters, 0, 0, memory)
        pack(areas.filters, filters, grid.filters, grid.taps, False)
        if backward:
            pack(areas.transposed, filters, grid.taps, grid.filters, True)
        if given.next_filters:
            rows, columns = (grid.filters, grid.taps) if backward else (grid.taps, grid.filters)
            following = _row(given.next_filters, 0, 0, memory)
            pack(areas.next_filters, following, rows, columns, not backward)

        for item in range(first, stop):
            sample, band = item // grid.bands, item % grid.bands
            radius, eta, relaxation = _sample_radius(radii, sample, memory), one, one
            if kind != ENERGY:
                eta = read(_row(given.eta, sample, 1, memory))
                relaxation = read(_row(given.relaxation, sample, 1, memory))
            _pad(areas.point, given.point, eta, grid, tables, item)
            _pad(areas.move, given.move, eta, grid, tables, item)
            _pad(areas.d_force, given.d_force, one, grid, tables, item)
            force = _cleared_band(given.force, item, grid, memory)
            d_point = _cleared_band(given.d_point, item, grid, memory)
            d_move = _cleared_band(given.d_move, item, grid, memory)
            outer, d_relaxation = given.d_force if backward else given.move, 0.0

            for block in range(0, blocks_in(grid, band), BLOCKS):
                n = place_chunk(places, grid, radius, band, block)
                chunk = _chunk(given, grid, sample, places, n, outer, memory)
                early = Ahead(
                    chunk.dual, chunk.d_stepped, chunk.stride, radius.values, radius.filter
                )
                late = Ahead(
                    chunk.stepped, chunk.d_dual, chunk.stride, radius.gradient, radius.filter
                )
                correlate(areas.inner, areas.filters, areas.point, grid, taps, places, n, early)
                if not backward:
                    if outer:
                        correlate(
                            areas.outer, areas.filters, areas.move, grid, taps, places, n, late
                        )
                    if kind == BOX:
                        entries.step_in_box(chunk, areas, radius, relaxation)
                    elif kind == BALL:
                        entries.step_in_ball(chunk, areas, radius, relaxation)
                    else:
                        entries.add_energy(chunk, areas, radius)
                    if given.force:
                        bank = areas.next_filters
                        add_transposed(force, bank, areas.outer, grid, tables, places, n)
                    continue

                if outer:
                    correlate(
                        areas.outer, areas.next_filters, areas.d_force, grid, taps, places, n, late
                    )
                if kind == BOX:
                    d_relaxation += entries.step_in_box_backward(chunk, areas, radius, relaxation)
                elif kind == BALL:
                    d_relaxation += entries.step_in_ball_backward(chunk, areas, radius, relaxation)
                else:
                    entries.add_energy_backward(chunk, areas, radius)
                if given.d_point:
                    add_transposed(d_point, areas.transposed, areas.inner, grid, tables, places, n)
                if given.d_move:
                    add_transposed(d_move, areas.transposed, areas.outer, grid, tables, places, n)
                if given.d_filters:
                    sums = areas.d_filters
                    add_filter_gradient(sums, areas.inner, areas.point, grid, taps, places, n)
                    if given.move:
                        add_filter_gradient(sums, areas.outer, areas.move, grid, taps, places, n)
                if given.d_next_filters:
                    sums = areas.d_next_filters
                    add_filter_gradient(sums, areas.stepped, areas.d_force, grid, taps, places, n)

            if given.d_relaxation:
                write(_row(given.d_relaxation, item, 1, memory), d_relaxation)
            if given.d_filters:
                target = _row(given.d_filters, item, matrix, memory)
                deliver_filter_gradient(target, areas.d_filters, grid)
            if given.d_next_filters:
                target = _row(given.d_next_filters, item, matrix, memory)
                deliver_filter_gradient(target, areas.d_next_filters, grid)
            if grid.bands == 1:
                _deliver(given, grid, tables, sample, memory)
        swap_float_mode(mode)

    run.__qualname__ += f"_{kind}_{backward}"  # which names its file in the cache
    return entry(run)


@entry
def fold_bands(
    example: float, table: Any, grid: Grid, starts: Tables, given: Arrays, first: int, stop: int
) -> None:
    """For images of several bands, once every thread has finished its sweep."""
    for sample in range(first, stop):
        like = pointer_to(given.point, example)
        _deliver(given, grid, _tables(address(table), starts), sample, like)
