"""Sums along the last axis that honour `torch.use_deterministic_algorithms`.

A GPU's own running and scattered sums add in any order. These then double their reach instead, in
a number of steps that is the logarithm of the length.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .checks import tracing


def in_fixed_order() -> bool:
    """A compiler sees to that itself."""
    return not tracing() and torch.are_deterministic_algorithms_enabled()


def running_sums(x: Tensor) -> Tensor:
    return _within_pieces(x, torch.zeros_like(x)) if in_fixed_order() else x.cumsum(-1)


def piece_sums(x: Tensor, piece: Tensor) -> Tensor:
    """For each entry, the sum over its piece, which is a run of one number in `piece`."""
    if not in_fixed_order():
        return torch.zeros_like(x).scatter_add(-1, piece, x).gather(-1, piece)
    later = _within_pieces(x.flip(-1), piece.flip(-1)).flip(-1)
    return _within_pieces(x, piece) + pad(torch.where(piece.diff() == 0, later[..., 1:], 0), (0, 1))


def _within_pieces(x: Tensor, piece: Tensor) -> Tensor:
    """Running sums that start again with each piece."""
    reach = 1
    while reach < x.shape[-1]:
        joined = piece[..., reach:] == piece[..., :-reach]
        x, reach = x + pad(torch.where(joined, x[..., :-reach], 0), (reach, 0)), 2 * reach
    return x
