"""An operator L as x's inner product sees it: L*EL for steps E on its rows, or a bound on that."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .._support.reuse import reused_with
from .._support.spectral import spectral_norm
from .._support.tensors import (
    in_float64,
    matched,
    per_sample,
    squared,
    tensor,
)
from ..linear import Compose, Linear
from ..linear.algebra import Product, Sum, factors_of
from ..linear.base import Band, LinearLike, band_of, entries_of
from ..linear.physics import as_linear
from .forms import Form, is_narrow
from .probing import pattern_and_bound

SINKHORN_ROUNDS = 3


class Rows(Protocol):
    """`steps` are shaped like L x. A `spread` is shaped like x, and holds its squared units."""

    def lengths(self, spread: Tensor, /) -> Tensor:
        """The squared length of each row, with the columns in those units."""

    def diagonal(self, steps: Tensor, spread: Tensor, /) -> Tensor:
        """That of L*EL. Where there is no `table`, it bounds all of L*EL."""

    def table(self, steps: Tensor, /) -> Tensor | None:
        """L*EL in float64, as the form holds it."""


class Entrywise(NamedTuple):
    factors: Tensor

    def lengths(self, spread: Tensor) -> Tensor:
        return squared(self.factors) * spread

    def diagonal(self, steps: Tensor, spread: Tensor) -> Tensor:
        return squared(self.factors) * steps

    def table(self, steps: Tensor) -> None:
        return None


class Dense(NamedTuple):
    """`matrix` multiplies the lines of x, and is in float64."""

    form: Form
    matrix: Tensor
    squares: Tensor
    image: Tensor

    def lengths(self, spread: Tensor) -> Tensor:
        return self.form.shaped(times(self.squares, self.form.lines(spread)), self.image)

    def diagonal(self, steps: Tensor, spread: Tensor) -> Tensor:
        steps = self.form.lines(steps.expand_as(self.image))
        return self.form.shaped(times(self.squares.mT, steps), spread)

    def table(self, steps: Tensor) -> Tensor:
        return gram(*self.term(steps))

    def term(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix, and the steps of its rows in each line."""
        lines = self.form.lines(steps.expand(-1, *self.image.shape[1:]))
        return self.matrix, in_float64(lines, steps)


class Banded(NamedTuple):
    """In a line, `entries[..., a, i]` multiplies x[i + first + a] in row i.

    Its table holds the matrix's entry (j, j + o) at [..., o, j].
    """

    form: Form
    entries: Tensor
    first: int
    points: int

    def lengths(self, spread: Tensor) -> Tensor:
        squares = self.entries.square() * self.read(self.form.lines(spread))
        return self.form.shaped(squares.sum(-2), spread)

    def diagonal(self, steps: Tensor, spread: Tensor) -> Tensor:
        parts = self.entries.square() * self.form.lines(steps)[..., None, :]
        return self.form.shaped(self.gathered(parts.unbind(-2)), spread)

    def table(self, steps: Tensor) -> Tensor:
        entries, width = in_float64(self.entries, steps), self.form.width
        weighted = in_float64(self.form.lines(steps), steps)[..., None, :] * entries
        wide = torch.constant_pad_nd(entries, [0, 0, 0, width])
        own = enumerate(weighted.split(1, -2))
        return self.gathered([part * wide[..., a : a + width + 1, :] for a, part in own])

    def read(self, line: Tensor) -> Tensor:
        """What each of the entries multiplies."""
        period, count = self.entries.shape[-2:]
        return torch.stack([shifted(line, -self.first - a, count) for a in range(period)], -2)

    def gathered(self, parts: Sequence[Tensor]) -> Tensor:
        """The transpose of `read`, for one part for each a."""
        first, *others = (shifted(v, self.first + a, self.points) for a, v in enumerate(parts))
        return sum(others, first)


class Sparse(NamedTuple):
    """Pock and Chambolle's bound: L*EL ⪯ diag(|L|ᵀE|L|t / t), for any positive t."""

    magnitudes: Linear

    def lengths(self, spread: Tensor) -> Tensor:
        return self.magnitudes(spread.sqrt()).square()

    def diagonal(self, steps: Tensor, spread: Tensor) -> Tensor:
        t = spread.sqrt()
        return self.magnitudes.adjoint(steps * self.magnitudes(t)) / t

    def table(self, steps: Tensor) -> None:
        return None

    def reach(self, move: Tensor) -> Tensor:
        """How much of x's move each row pays for in the inner product."""
        return self.magnitudes(move.abs())


class Normed(NamedTuple):
    """L*·diag(`pattern`)·L ⪯ diag(`bound`), by a norm. So the rows' steps keep that pattern."""

    pattern: Tensor
    bound: Tensor

    def lengths(self, spread: Tensor) -> Tensor:
        return per_sample((self.bound * spread).flatten(1).mean(1), self.pattern) / self.pattern

    def diagonal(self, steps: Tensor, spread: Tensor) -> Tensor:
        return per_sample(self.level(steps).flatten(), spread) * self.bound

    def table(self, steps: Tensor) -> None:
        return None

    def level(self, steps: Tensor) -> Tensor:
        """The multiple of the pattern that the steps are."""
        return leading(steps) / leading(self.pattern)


def rows_in(form: Form, operator: LinearLike, x: Tensor, image: Tensor, coupled: bool) -> Rows:
    """The most exact that the form affords. `coupled` rows must be able to share a step."""
    L = as_linear(operator)
    if L.entrywise:
        return Entrywise(entries_of(L, x))
    band = band_of(L, x)
    along = band is not None and band.dim == form.dim
    if form.kind == "dense" and (along or form.dim is None):
        if math.prod(image.shape[1:]) * form.lines(x).shape[-1] ** 2 <= form.most_work:
            matrix = _matrix(form, L, x)
            return Dense(form, in_float64(matrix, x), matrix.square(), image)
    elif along and band is not None and is_narrow(L, band) and band.last - band.first <= form.width:
        return _banded(form, L, band, x)
    if (magnitudes := L.magnitudes(x)) is not None:
        return Sparse(magnitudes)
    if (rows := _equilibrated(L, x, image, coupled)) is not None:
        return rows
    if form.accelerated:
        return Normed(*pattern_and_bound(L, x, coupled))
    ones = image.real.new_ones(1, *image.shape[1:])
    return Normed(ones, per_sample(L.norm(x).square(), x).expand(x.shape))


def leading(v: Tensor) -> Tensor:
    """Each sample's first entry, with all its axes."""
    return v[(slice(None), *[slice(1)] * (v.ndim - 1))]


def gram(matrix: Tensor, steps: Tensor) -> Tensor:
    return (matrix * steps[..., None]).mT @ matrix


def times(matrix: Tensor, lines: Tensor) -> Tensor:
    """A matrix for all lines, or one for each."""
    return lines @ matrix.mT if matrix.ndim == 2 else (lines[..., None, :] @ matrix.mT)[..., 0, :]


def shifted(line: Tensor, places: int, size: int) -> Tensor:
    """Moved to later indices, and cut or filled with zeros to a size."""
    after = size - line.shape[-1] - places
    return torch.constant_pad_nd(line, [places, after])


def _responses(form: Form, L: Linear, x: Tensor, period: int) -> Tensor:
    """To the combs of that period along the lines, stacked before the last axis."""
    lines = form.lines(x.detach())
    phases = torch.arange(lines.shape[-1], device=x.device) % period
    combs = ((phases == c).to(x.dtype).expand_as(lines) for c in range(period))
    return torch.stack([form.lines(L(form.shaped(comb, x))) for comb in combs], -2)


def _banded(form: Form, L: Linear, band: Band, x: Tensor) -> Banded:
    """A row reads at most one tooth of a comb that is as wide as the band."""
    period = band.last - band.first + 1
    responses = _responses(form, L, x, period)
    offsets = torch.arange(band.first, band.last + 1, device=x.device)
    combs = (torch.arange(responses.shape[-1], device=x.device) + offsets[:, None]) % period
    entries = responses.gather(-2, combs.expand_as(responses))
    return Banded(form, entries, band.first, form.lines(x).shape[-1])


def _matrix(form: Form, L: Linear, x: Tensor) -> Tensor:
    """From the parts where it can, since one call for each column is slow."""
    if form.dim == -1 or x.ndim == 2:
        if (matrix := L.as_matrix()) is not None:
            matrix = matched(matrix, x)
            return matrix[:, None] if matrix.ndim == 3 == x.ndim else matrix
        if L.entrywise:
            diagonal = torch.atleast_1d(entries_of(L, x))
            return torch.diag_embed(diagonal.expand(*diagonal.shape[:-1], x.shape[-1]))
        if type(L) is Sum:
            return _matrix(form, L.first, x) + _matrix(form, L.second, x)
        if isinstance(L, Compose) and type(L) in (Compose, Product):
            outer, inner = as_linear(L.outer), as_linear(L.inner)
            if inner.entrywise or band_of(inner, x) is not None:
                between = inner(x.detach())
                if outer.entrywise:
                    scales = torch.atleast_1d(entries_of(outer, between))[..., None]
                    return scales * _matrix(form, inner, x)
                return _matrix(form, outer, between) @ _matrix(form, inner, x)
    return _responses(form, L, x, form.lines(x).shape[-1]).mT


def _equilibrated(L: Linear, x: Tensor, image: Tensor, coupled: bool) -> Normed | None:
    """For a dense matrix between diagonals. The batch shares the work if it shares the matrix."""
    factors = factors_of(L) if isinstance(L, Compose) and type(L) in (Compose, Product) else [L]
    mixing = [k for k, factor in enumerate(factors) if not factor.entrywise]
    matrix = factors[mixing[0]].as_matrix() if len(mixing) == 1 else None
    if matrix is None:
        return None
    pattern, bound = (
        matched(
            part if matrix.ndim == 2 else part.reshape(-1, *[1] * (x.ndim - 2), part.shape[-1]), x
        )
        for part in reused_with(_balanced_columns if coupled else _balanced, matrix)
    )
    outer = tensor(1.0, x)
    for factor in factors[: mixing[0]]:
        outer = outer * squared(entries_of(factor, image))
    for factor in factors[mixing[0] + 1 :]:
        bound = bound * squared(entries_of(factor, x))
    if coupled:
        bound = bound * per_sample(outer.expand(image.shape).flatten(1).amax(1), x)
    else:
        pattern = pattern / (outer + (outer == 0))
    pattern = pattern[(None,) * (x.ndim - pattern.ndim)]
    return Normed(pattern.expand(-1, *image.shape[1:]), bound)


def _balanced(matrix: Tensor, rounds: int = SINKHORN_ROUNDS) -> tuple[Tensor, Tensor]:
    """A pattern and its bound, from Sinkhorn's scaling of the rows and columns to even lengths."""
    squares = squared(matrix)
    pattern = torch.ones_like(squares[..., 0])
    columns = squares.sum(-2) if not rounds else torch.ones_like(squares[..., 0, :])
    for _ in range(rounds):
        pattern = 1 / _positive(times(squares, 1 / _positive(columns)))
        columns = times(squares.mT, pattern)
    scaled = matrix * pattern.sqrt()[..., None] * _positive(columns).rsqrt()[..., None, :]
    return pattern, matched(spectral_norm(scaled), squares).square()[..., None] * columns


def _balanced_columns(matrix: Tensor) -> tuple[Tensor, Tensor]:
    return _balanced(matrix, 0)


def _positive(v: Tensor) -> Tensor:
    return v + (v == 0)
