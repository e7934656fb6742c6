"""Solves with a banded inner product, in float64."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import in_float64, matched
from ..core.iteration import Inverse
from ..kernels.banded import functions as kernel
from .dense import RIDGE, inverted
from .forms import Form

MOST_LEVELS = 20  # of cyclic reduction, for a length that is only a symbol


def banded_inverse(form: Form, table: Tensor, diagonal: Tensor, fuse: bool) -> Inverse:
    """Of the table plus the diagonal, which is shaped like x."""
    diagonal, (own, others) = (
        in_float64(form.lines(diagonal), table),
        table.split([1, form.width], -2),
    )
    table = torch.cat([diagonal[..., None, :].add(own, alpha=1 + RIDGE), others], -2)
    if fuse and kernel.suits(table):
        return FactorisedBand(form, table, kernel.factorised(table)).solve
    return _reduced(form, table).solve


class FactorisedBand(NamedTuple):
    form: Form
    table: Tensor
    factors: Tensor

    def solve(self, force: Tensor) -> Tensor:
        lines = kernel.solved(self.table, self.factors, self.form.lines(force))
        return self.form.shaped(lines, force)


class Level(NamedTuple):
    """Each block of equations takes in multiples of those that lie `stride` before and after it."""

    stride: int
    before: Tensor
    after: Tensor


class ReducedBand(NamedTuple):
    """Parallel cyclic reduction (Hockney, 1981), for any device. It takes log n steps."""

    form: Form
    levels: list[Level]
    last: Tensor

    def solve(self, force: Tensor) -> Tensor:
        lines = in_float64(self.form.lines(force), force)
        v = _in_blocks(lines, self.last.shape[-1])[..., None]
        for stride, before, after in self.levels:
            v = v - _product(before, _moved(v, -stride)) - _product(after, _moved(v, stride))
        places = torch.arange(lines.shape[-1], device=lines.device)
        solution = _product(self.last, v).flatten(-3).index_select(-1, places)
        return self.form.shaped(matched(solution, force), force)


def _reduced(form: Form, table: Tensor) -> ReducedBand:
    """In blocks as wide as the band, the matrix is tridiagonal."""
    size, zero = max(form.width, 1), torch.zeros_like(table[..., 0, :])
    first = _in_blocks(table[..., 0, :], size, 1.0)
    bands = [first, *(_in_blocks(v, size) for v in (*table.unbind(-2)[1:], zero))]

    def block(shift: int) -> Tensor:
        def entry(i: int, j: int) -> Tensor:
            return bands[min(abs(j - i), form.width + 1)][..., min(i, j)]

        lines = [torch.stack([entry(i, j + shift) for j in range(size)], -1) for i in range(size)]
        return torch.stack(lines, -2)

    middle, upper, levels = block(0), block(size), []
    blocks = first.shape[-2]
    count = (blocks - 1).bit_length() if type(blocks) is int else MOST_LEVELS
    for stride in (2**level for level in range(count)):
        inverse, lower = inverted(middle), _moved(upper, -stride).mT
        before = _product(lower, _moved(inverse, -stride))
        after = _product(upper, _moved(inverse, stride))
        middle = middle - _product(before, lower.mT) - _product(after, upper.mT)
        upper = -_product(after, _moved(upper, stride))
        levels.append(Level(stride, before, after))
    return ReducedBand(form, levels, inverted(middle))


def _in_blocks(line: Tensor, size: int, fill: float = 0.0) -> Tensor:
    if size == 1:
        return line[..., None]
    # By indices, since slices would tie an exported program to lengths of one remainder.
    starts = torch.arange(0, line.shape[-1], size, device=line.device)
    places = starts[:, None] + torch.arange(size, device=line.device)
    return torch.constant_pad_nd(line, [0, size], fill)[..., places]


def _moved(blocks: Tensor, stride: int) -> Tensor:
    """For each block, the one `stride` after it, or zeros."""
    padded = torch.constant_pad_nd(blocks, [0, 0, 0, 0, max(-stride, 0), max(stride, 0)])
    return padded[..., stride:, :, :] if stride > 0 else padded[..., :stride, :, :]


def _product(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[-1] == 1 else a @ b
