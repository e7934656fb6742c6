"""The kernel. It treats each square tile of an image as an image of its own, with zeros around it.

A tile's cells stay in the cache while every angle crosses them, and positions within it are small,
so float32 holds them well. A block is a band of neighbouring rays, which advance together. Threads
share out the angles in a projection, and the tiles in its adjoint, so no two write to one place,
and the result does not depend on their number.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime.compiling import entry, inner
from ..runtime.numba_blocks import (
    FLUSH_DENORMALS,
    WIDTH,
    Block,
    Pointer,
    address,
    clip,
    load_between,
    remainders,
    store_first,
    swap_float_mode,
    zeros,
)
from ..runtime.threads import share
from .cpu_cells import CORNERS, add_to_cells, floor, read_cells
from .geometry import Geometry

LARGEST_TILE = 96  # pixels a side
MARGIN = 2  # pixels of zeros, so that a point past the tile reads no pixel of it, even a NaN
Array = NDArray[Any]


class Tile(NamedTuple):
    """Positions count from its middle, the pixel (`row`, `column`). It is 2·`half` pixels wide."""

    row: int
    column: int
    half: int


def project(x: Array, geometry: Geometry, transposed: bool) -> Array:
    """Of a contiguous stack of images, or of sinograms if `transposed`."""
    angles, size, _, centre = geometry
    result = np.zeros((len(x), *geometry.output_shape(transposed)), x.dtype)
    across = math.ceil(size / LARGEST_TILE)
    half = math.ceil(size / (2 * across))
    kernel, items = (_back_project, across**2) if transposed else (_project, len(angles))
    arguments = x, result, geometry.directions(), float(centre), across, half
    cost = size**2 * len(angles) // items
    share(lambda first, stop: kernel(*arguments, first, stop), len(x) * items, cost)
    return result


@entry
def _project(
    images: Array,
    sinograms: Array,
    directions: Array,
    centre: float,
    across: int,
    half: int,
    first: int,
    stop: int,
) -> None:
    """Takes those of all the images' views that are numbered from `first` to `stop`."""
    mode, views, size = swap_float_mode(FLUSH_DENORMALS), len(directions), images.shape[1]
    cells = _new_cells(images, half)
    for n in range(first // views, (stop - 1) // views + 1):
        for k in range(across**2):
            tile = _tile(k, across, half)
            _exchange(images[n], cells, tile, False)
            for view in range(max(first - n * views, 0), min(stop - n * views, views)):
                _cross(cells, sinograms[n, view], directions[view], centre, tile, size, False)
    swap_float_mode(mode)


@entry
def _back_project(
    sinograms: Array,
    images: Array,
    directions: Array,
    centre: float,
    across: int,
    half: int,
    first: int,
    stop: int,
) -> None:
    """Takes those of all the images' tiles that are numbered from `first` to `stop`."""
    mode, size = swap_float_mode(FLUSH_DENORMALS), images.shape[1]
    cells = _new_cells(images, half)
    for k in range(first, stop):
        n, tile = k // across**2, _tile(k % across**2, across, half)
        cells[:] = 0
        for view in range(len(directions)):
            _cross(cells, sinograms[n, view], directions[view], centre, tile, size, True)
        _exchange(images[n], cells, tile, True)
    swap_float_mode(mode)


@inner
def _tile(k: int, across: int, half: int) -> Tile:
    return Tile(half * (2 * (k // across) + 1), half * (2 * (k % across) + 1), half)


@inner
def _new_cells(like: Array, half: int) -> Array:
    side = 2 * (half + MARGIN) + 1
    return np.zeros((side, side, CORNERS), like.dtype)


@inner
def _exchange(image: Array, cells: Array, tile: Tile, transposed: bool) -> None:
    """Copies each pixel to the four cells that it is a corner of, or adds those up into it."""
    top, left, size = tile.row - tile.half, tile.column - tile.half, len(image)
    if not transposed and max(top, left) + 2 * tile.half > size:
        cells[:] = 0
    for row in range(top, min(top + 2 * tile.half, size)):
        pixels, above, below = image[row], cells[row - top + MARGIN - 1], cells[row - top + MARGIN]
        for column in range(left, min(left + 2 * tile.half, size)):
            k = column - left + MARGIN
            if transposed:
                pixels[column] = below[k, 0] + below[k - 1, 1] + above[k, 2] + above[k - 1, 3]
            else:
                below[k, 0] = below[k - 1, 1] = above[k, 2] = above[k - 1, 3] = pixels[column]


@inner
def _cross(
    cells: Array,
    view: Array,
    direction: Array,
    centre: float,
    tile: Tile,
    size: int,
    transposed: bool,
) -> None:
    """Adds the tile to one view, or the view to the tile's cells."""
    cos, sin, side = direction[0], direction[1], len(cells)
    middle = address(cells) + CORNERS * (side * side // 2)
    column, row, edge = tile.column - size // 2, tile.row - size // 2, tile.half + 1.0
    # The detector that sees the tile's middle, that middle's place along the ray, and its shadow.
    facing, depth = cos * column - sin * row + centre, sin * column + cos * row
    reach = edge * (abs(cos) + abs(sin))
    lowest, highest = max(facing - reach, 0.0), min(facing + reach, len(view) - 1.0)
    if lowest > highest:
        return
    lanes, stop = remainders(middle, 0, WIDTH), math.floor(highest) + 1
    for detector in range(math.ceil(lowest), stop, WIDTH):
        count, u = min(WIDTH, stop - detector), detector - facing
        low, high = _inside(cos * u, cos * (count - 1), sin, edge, -reach, reach)
        low, high = _inside(-sin * u, -sin * (count - 1), cos, edge, low, high)
        first, last = math.ceil(low + depth), math.floor(high + depth)
        halfway = (first + last) // 2
        v = halfway - depth
        x, y = lanes * cos + (cos * u + sin * v), (cos * v - sin * u) - lanes * sin
        rays = address(view) + detector
        sums, step = load_between(rays, 0, count), zeros(middle) + (first - halfway)
        for _ in range(first, last + 1):
            sums = _point(middle, side, x + step * sin, y + step * cos, sums, transposed)
            step += 1
        if not transposed:
            store_first(rays, sums, count)


@inner
def _inside(
    start: float, spread: float, slope: float, edge: float, low: float, high: float
) -> tuple[float, float]:
    """Narrows a range of v to where |p + slope·v| < edge, for a p within `spread` of `start`."""
    if slope == 0:
        return low, high
    middle, extent = -(start + spread / 2) / slope, (edge + abs(spread) / 2) / abs(slope)
    return min(max(low, middle - extent), high), max(min(high, middle + extent), low)


@inner
def _point(middle: Pointer, side: int, x: Block, y: Block, sums: Block, transposed: bool) -> Block:
    """Adds the interpolant at a point of each ray to its sum, or spreads the sum there."""
    limit = zeros(middle) + side // 2
    x, y = clip(x, limit), clip(y, limit)
    column, row = floor(x), floor(y)
    offsets, right, down = row * (CORNERS * side) + column * CORNERS, x - column, y - row
    left, up = 1 - right, 1 - down
    if transposed:
        upper, lower = up * sums, down * sums
        add_to_cells(middle, offsets, (upper * left, upper * right, lower * left, lower * right))
        return sums
    a, b, c, d = read_cells(middle, offsets)
    return sums + (up * (left * a + right * b) + down * (left * c + right * d))
