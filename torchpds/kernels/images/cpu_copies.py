"""Copies between a caller's tensors and one line of each slab of an area."""

from typing import NamedTuple

from torch import Tensor

from ..runtime.compiling import inner
from ..runtime.numba_blocks import (
    WIDTH,
    Pointer,
    load,
    load_between,
    pointer_to,
    read,
    store,
    store_between,
    total,
    write,
    zeros,
)
from .layout import Grid


class View(NamedTuple):
    """A tensor's address, or 0 if it is not wanted, and its strides: 0 where it has size 1."""

    address: int
    image: int
    slab: int
    row: int  # within a volume's slab
    column: int


class Window(NamedTuple):
    """A strip of an image, which starts at `column`. Columns `low` to `high` of it are copied."""

    image: int
    column: int
    low: int
    high: int


def packed(tensor: Tensor) -> Tensor:
    """With its last axis contiguous or constant, as the copies need it."""
    return tensor if tensor.stride(-1) <= 1 else tensor.contiguous()


def view_of(tensor: Tensor) -> View:
    if not tensor.numel():
        return View(0, 0, 0, 0, 0)
    strides = [stride * (size > 1) for stride, size in zip(tensor.stride(), tensor.shape)]
    image, slab, *middle, column = strides
    return View(tensor.data_ptr(), image, slab, sum(middle), column)


@inner
def _row(view: View, window: Window, slab: int, row: int, like: Pointer) -> Pointer:
    offset = window.image * view.image + slab * view.slab + row * view.row
    return pointer_to(view.address, read(like)) + (offset + window.column * view.column)


@inner
def copy_in(line: Pointer, slab_size: int, view: View, grid: Grid, window: Window) -> None:
    for slab in range(grid.slabs):
        for row in range(grid.size // grid.width):
            target = line + (slab * slab_size + row * grid.width)
            source = _row(view, window, slab, row, line)
            for i in range(window.low, window.high, WIDTH):
                left = window.high - i
                if view.column:
                    block = load_between(source + i, 0, left)
                else:
                    block = zeros(line) + read(source)
                if left >= WIDTH:
                    store(target + i, block)
                else:
                    store_between(target + i, block, 0, left)


@inner
def copy_out(
    line: Pointer, slab_size: int, view: View, grid: Grid, window: Window, add: bool
) -> None:
    """To a contiguous tensor. If it is to `add`, that sums over the axes where it has size 1."""
    for slab in range(grid.slabs if view.address else 0):
        for row in range(grid.size // grid.width):
            source = line + (slab * slab_size + row * grid.width)
            target, summed = _row(view, window, slab, row, line), zeros(line)
            for i in range(window.low, window.high, WIDTH):
                left = window.high - i
                block = load_between(source + i, 0, left)
                if add and not view.column:
                    summed += block
                elif left >= WIDTH:
                    store(target + i, block + load(target + i) if add else block)
                else:
                    block = block + load_between(target + i, 0, left) if add else block
                    store_between(target + i, block, 0, left)
            if add and not view.column:
                write(target, read(target) + total(summed))
