"""Chooses the form of x's inner product. It reads what the operators declare, and no value."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

from torch import Tensor

from .._support.terms import all_parts
from ..linear import Incidence, Matrix
from ..linear.base import Band, LinearLike, band_of, is_entrywise
from ..linear.physics import as_linear

WIDEST_BAND = 16  # diagonals on each side
# The most unknowns of a dense inner product, if the batch shares its matrices, and if it does not.
MOST_SHARED, MOST_OWN = 200, 512


class Form(NamedTuple):
    """A dense or banded matrix for each line of x, or a diagonal one for all of it.

    Attributes:
        dim: the axis along which the lines run. With None, a sample is one line.
        width: how many diagonals a banded one has on each side.
        most_work: the multiplications that a dense one may spend on an operator, for each sample.
        accelerated: whether it serves `solve`. That estimates the scales of operators which declare
            no entries, and does better with gradient steps on a large least-squares term.
    """

    kind: Literal["dense", "banded", "diagonal"]
    dim: int | None = None
    width: int = 0
    most_work: int = 0
    accelerated: bool = False

    def lines(self, v: Tensor) -> Tensor:
        """With each line along the last axis."""
        if self.dim is None:
            return v.flatten(1)
        return v if self.dim == -1 else v.movedim(self.dim, -1)

    def shaped(self, lines: Tensor, like: Tensor) -> Tensor:
        """The inverse of `lines`."""
        if self.dim is None:
            return lines.unflatten(1, like.shape[1:])
        return lines if self.dim == -1 else lines.movedim(-1, self.dim)


DIAGONAL = Form("diagonal")


def choose_form(operators: Sequence[LinearLike], x: Tensor) -> Form | None:
    """None if no operator declares its entries, or if they are those of an image."""
    mixing = [L for L in operators if not is_entrywise(L)]
    bands = [band_of(L, x) for L in mixing]
    known = [
        band is not None or as_linear(L).magnitudes(x) is not None for L, band in zip(mixing, bands)
    ]
    narrow = [band for L, band in zip(mixing, bands) if band is not None and is_narrow(L, band)]
    if not any(known) or (x.ndim > 2 and not all(known)) or len({b.dim for b in narrow}) > 1:
        return None
    if len(narrow) + sum(_holds(L, Incidence) for L in mixing) < len(mixing):
        dims = {None if band is None else band.dim for band in bands}
        if (dense := dense_form(dims.pop() if len(dims) == 1 else None, mixing, x)) is not None:
            return dense
    if narrow:
        return Form("banded", narrow[0].dim, max(band.last - band.first for band in narrow))
    return DIAGONAL


def dense_form(dim: int | None, operators: Sequence[LinearLike], x: Tensor) -> Form | None:
    """None if its factorisations would cost too much."""
    size = math.prod(x.shape[1:])
    most = MOST_OWN if any(map(_differs_by_sample, operators)) else MOST_SHARED
    n = size if dim is None else x.shape[dim]
    return Form("dense", dim, most_work=2 * most**3) if size * n * n <= most**3 else None


def is_narrow(L: LinearLike, band: Band) -> bool:
    return band.last - band.first <= WIDEST_BAND and not _holds(L, Matrix)


def _holds(L: LinearLike, kind: type) -> bool:
    return any(isinstance(part, kind) for part in all_parts(L))


def _differs_by_sample(L: LinearLike) -> bool:
    shapes = [part.shape for part in all_parts(L) if isinstance(part, Matrix)]
    return any(len(shape) == 3 for shape in shapes)
