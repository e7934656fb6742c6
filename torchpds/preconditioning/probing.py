"""The scales of an operator that declares no entries, estimated from products with random signs."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tensors import per_sample, rows, squared
from ..linear import Compose, Diagonal
from ..linear.base import LinearLike, adjoint_at
from ..linear.estimates import estimate_norm

PROBES, ROUNDS = 24, 2
UNEVEN = 8.0  # the ratio of the longest column or row to the shortest


def is_uneven(L: LinearLike, x: Tensor, coupled: bool) -> bool:
    """Whether its columns, or its rows unless they are `coupled`, differ much in length."""
    lengths = [_column_squares(L, x)]
    for each in lengths if coupled else [*lengths, _mean_square(L, x)]:
        flat = rows(_filled(each))
        if flat.numel() and (flat.amax(1) > UNEVEN**2 * flat.amin(1)).any():
            return True
    return False


@torch.no_grad()
def pattern_and_bound(L: LinearLike, x: Tensor, coupled: bool) -> tuple[Tensor, Tensor]:
    """Diagonals with L*·pattern·L ⪯ bound, under which rows and columns have even lengths."""
    pattern, columns = torch.ones_like(L(x).real), torch.ones_like(x.real)
    for _ in range(ROUNDS):
        if not coupled:
            pattern = 1 / _filled(_mean_square(Compose(L, Diagonal(columns.rsqrt())), x))
        weighted = Compose(Diagonal(pattern.sqrt()), L)
        columns = _filled(_column_squares(weighted, x))
    norm = estimate_norm(Compose(weighted, Diagonal(columns.rsqrt())), x)
    return pattern, per_sample(norm.square(), x) * columns


def _column_squares(L: LinearLike, x: Tensor) -> Tensor:
    return _mean_square(lambda y: adjoint_at(L, y, x), L(x))


def _mean_square(apply: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """The signs are the same for every sample, so that none depends on its batch."""
    generator = torch.Generator().manual_seed(0)
    bits = (
        torch.randint(2, like.shape[1:], generator=generator, device="cpu") for _ in range(PROBES)
    )
    squares = (squared(apply((2 * each - 1).to(like).expand_as(like))) for each in bits)
    return sum(squares, next(squares)) / PROBES


def _filled(squares: Tensor) -> Tensor:
    """With a sample's largest in place of those that are zero, but for rounding."""
    largest = per_sample(rows(squares.nan_to_num(0, 0)).amax(1), squares)
    return torch.where(squares > 1e-26 * largest, squares, largest + (largest == 0))
