"""Between an image and its padded bands, and where the blocks of a chunk lie."""

from ..runtime.compiling import inner, shared
from ..runtime.numba_blocks import (
    WIDTH,
    Pointer,
    load,
    load_between,
    read,
    store,
    store_first,
    total,
    write,
    zeros,
)
from .layout import BLOCKS, IN_BAND, IN_DUAL, IN_RADIUS, LENGTH, PLACE, Grid, Radius, Tables


@inner
def clear(memory: Pointer, size: int) -> None:
    for i in range(0, size, WIDTH):
        store_first(memory + i, zeros(memory), min(size - i, WIDTH))


@inner
def _source_row(grid: Grid, tables: Tables, band: int, channel: int, d: int, h: int) -> int:
    """Where the image has the row that a padded row repeats, or −1."""
    d += band * grid.band
    if d >= grid.depth + grid.padded_depth - grid.band:
        return -1
    d, h = read(tables.depths + d), read(tables.heights + h)
    return -1 if min(d, h) < 0 else ((channel * grid.depth + d) * grid.height + h) * grid.width


@shared
def pad(
    padded: Pointer, image: Pointer, scale: float, grid: Grid, tables: Tables, band: int
) -> None:
    """One band of scale·image."""
    for channel in range(grid.channels):
        for d in range(grid.padded_depth):
            for h in range(grid.padded_height):
                row = _source_row(grid, tables, band, channel, d, h)
                if row < 0:
                    clear(padded, grid.pitch)
                else:
                    for i in range(0, grid.width, WIDTH):
                        values = load_between(image + (row + i), 0, grid.width - i)
                        store(padded + (grid.left + i), scale * values)
                    for j in range(grid.padded_width - grid.width):
                        i = j if j < grid.left else j + grid.width
                        if read(tables.widths + i) >= 0:
                            write(padded + i, scale * read(image + (row + read(tables.widths + i))))
                padded = padded + grid.pitch


@shared
def fold(image: Pointer, padded: Pointer, grid: Grid, tables: Tables, band: int) -> None:
    """Adds the transpose of `pad`."""
    for channel in range(grid.channels):
        for d in range(grid.padded_depth):
            for h in range(grid.padded_height):
                row = _source_row(grid, tables, band, channel, d, h)
                if row >= 0:
                    for i in range(0, grid.width, WIDTH):
                        target, length = image + (row + i), min(grid.width - i, WIDTH)
                        values = load_between(target, 0, length) + load(padded + (grid.left + i))
                        store_first(target, values, length)
                    for j in range(grid.padded_width - grid.width):
                        i = j if j < grid.left else j + grid.width
                        if read(tables.widths + i) >= 0:
                            target = image + (row + read(tables.widths + i))
                            write(target, read(target) + read(padded + i))
                padded = padded + grid.pitch


@shared
def rescale(image: Pointer, other: Pointer, scale: float, grid: Grid) -> float:
    """Multiplies the image by the scale. Returns its inner product with the other before that."""
    product = 0.0
    for row in range(0, grid.channels * grid.depth * grid.height * grid.width, grid.width):
        products = zeros(image)
        for i in range(row, row + grid.width, WIDTH):
            length = min(row + grid.width - i, WIDTH)
            values = load_between(image + i, 0, length)
            products += values * load_between(other + i, 0, length)
            store_first(image + i, scale * values, length)
        product += total(products)
    return product


@inner
def blocks_in(grid: Grid, band: int) -> int:
    depth = min(grid.band, grid.depth - band * grid.band)
    return depth * grid.height * -(-grid.width // WIDTH)


@shared
def place_chunk(places: Pointer, grid: Grid, radius: Radius, band: int, first: int) -> int:
    """Describes the band's blocks from `first` on. An empty one makes their count even."""
    count, across = min(BLOCKS, blocks_in(grid, band) - first), -(-grid.width // WIDTH)
    row, column = first // across, first % across * WIDTH
    d, h = row // grid.height, row % grid.height
    for q in range(count):
        place, deep = places + q * PLACE, band * grid.band + d
        in_radius = (deep >> radius.coarse) * radius.depth + h * radius.height
        write(place + IN_BAND, (d * grid.padded_height + h) * grid.pitch + column)
        write(place + IN_DUAL, (deep * grid.height + h) * grid.width + column)
        write(place + IN_RADIUS, in_radius + (column >> radius.coarse))
        write(place + LENGTH, min(grid.width - column, WIDTH))
        column += WIDTH
        if column >= grid.width:
            column, h = 0, h + 1
            if h == grid.height:
                d, h = d + 1, 0
    for i in range(PLACE * (count % 2)):
        write(places + (count * PLACE + i), 0)
    return count + count % 2
