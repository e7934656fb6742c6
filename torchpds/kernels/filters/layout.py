"""Where things lie in a thread's memory.

An image has the axes (channels, depth, height, width). One with two axes has a height of 1, and a
signal a depth of 1 too. A *band* is a range of depths, which one thread pads and works through in
*chunks* of up to BLOCKS blocks. A *tap* is one entry of a filter.
"""

import functools
import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.numba_blocks import WIDTH, Pointer

TILE = 5  # a product keeps TILE × 2 blocks in registers
BLOCKS = 32
ROW = (BLOCKS + 2) * WIDTH  # of one filter's responses; a power of two would crowd the cache
# For each block of a chunk: its place in the band, in a dual and in a radius, and its length.
IN_BAND, IN_DUAL, IN_RADIUS, LENGTH, PLACE = range(5)


class Grid(NamedTuple):
    """The sizes. The padded ones are those of a band."""

    channels: int
    filters: int
    taps: int
    depth: int
    height: int
    width: int
    left: int  # the margin before a row
    band: int
    bands: int
    padded_depth: int
    padded_height: int
    padded_width: int
    pitch: int
    padded_size: int


class Tables(NamedTuple):
    """Offsets of the taps and of the rows of responses, and what each padded place reads."""

    taps: Pointer
    rows: Pointer
    depths: Pointer
    heights: Pointer
    widths: Pointer


class Areas(NamedTuple):
    """A thread's scratch: padded bands, a chunk's responses, packed filters and their gradients."""

    point: Pointer
    move: Pointer
    d_force: Pointer
    inner: Pointer
    outer: Pointer
    stepped: Pointer
    filters: Pointer
    transposed: Pointer
    next_filters: Pointer
    d_filters: Pointer
    d_next_filters: Pointer


class Layout(NamedTuple):
    grid: Grid
    table: NDArray[np.int64]
    tables: Tables
    areas: Areas
    scratch: int


class Radius(NamedTuple):
    """A radius and its gradient. A `coarse` one has an entry for every 2 × 2 pixels."""

    values: Pointer
    gradient: Pointer
    sample: int
    filter: int
    depth: int
    height: int
    coarse: int


class Arrays(NamedTuple):
    """The addresses of a call's contiguous tensors, or 0.

    Results have a row for each band. The padded bands of `force`, `d_point` and `d_move` are then
    folded into their images, which also gives `d_eta`, with an entry for each sample.
    """

    dual: Pointer = 0
    stepped: Pointer = 0
    filters: Pointer = 0
    next_filters: Pointer = 0
    point: Pointer = 0
    move: Pointer = 0
    eta: Pointer = 0
    relaxation: Pointer = 0
    force: Pointer = 0
    d_dual: Pointer = 0
    d_stepped: Pointer = 0
    d_filters: Pointer = 0
    d_next_filters: Pointer = 0
    d_point: Pointer = 0
    d_move: Pointer = 0
    d_relaxation: Pointer = 0
    d_force: Pointer = 0
    force_image: Pointer = 0
    d_point_image: Pointer = 0
    d_move_image: Pointer = 0
    d_eta: Pointer = 0


def in_three_axes(sizes: tuple[int, ...], missing: int = 1) -> tuple[int, ...]:
    if len(sizes) == 2:
        return sizes[0], missing, sizes[1]
    return (missing,) * (3 - len(sizes)) + sizes


def sources(extent: int, size: int, boundary: str) -> NDArray[np.int64]:
    """For each place on an axis padded for filters of this size, the point that it reads, or −1."""
    points, margins = np.arange(extent, dtype=np.int64), ((size - 1) // 2, size // 2)
    if boundary == "zeros":
        return np.pad(points, margins, constant_values=-1)
    if boundary == "circular":
        return np.pad(points, margins, "wrap")
    return np.pad(points, margins, "reflect" if boundary == "reflect" else "edge")


@functools.lru_cache(64)
def layout_for(bank: tuple[int, ...], extent: tuple[int, ...], boundary: str, cuts: int) -> Layout:
    """For filters of shape `bank`, with each image in at most `cuts` bands of even depth."""
    (filters, channels), sizes, extents = bank[:2], in_three_axes(bank[2:]), in_three_axes(extent)
    depth, height, width = extents
    band = min(depth, _rounded(-(-depth // cuts), 2))
    padded = [own + size - 1 for own, size in zip((band, height, width), sizes)]
    pitch, taps = _rounded(width, WIDTH) + sizes[2] - 1, channels * math.prod(sizes)
    size = _rounded(channels * padded[0] * padded[1] * pitch, WIDTH)
    grid = Grid(
        channels, filters, taps, depth, height, width, (sizes[2] - 1) // 2, band,
        -(-depth // band), padded[0], padded[1], padded[2], pitch, size,
    )  # fmt: skip

    # Taps go column by column, so that those of one tile add to different rows of an image.
    column, channel, deep, high = np.indices((sizes[2], channels, *sizes[:2])).reshape(4, -1)
    offsets = ((channel * padded[0] + deep) * padded[1] + high) * pitch + column
    tall, wide = _rounded(_rounded(filters, TILE), 2), _rounded(taps, TILE)
    parts = [np.pad(offsets, (0, wide - taps)), ROW * np.arange(tall)]
    parts += [sources(*pair, boundary) for pair in zip(extents, sizes)]
    *starts, _ = accumulate(map(len, parts), initial=0)
    lengths = [size] * 3 + [tall * ROW] * 3 + [tall * wide] * 3 + [tall * wide * WIDTH] * 2
    *areas, scratch = accumulate((_rounded(n, 2 * WIDTH) for n in lengths), initial=0)
    table = np.concatenate(parts).astype(np.int64)
    return Layout(grid, table, Tables(*starts), Areas(*areas), scratch)


def _rounded(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
