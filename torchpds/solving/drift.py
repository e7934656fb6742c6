"""Follows a move that stays the same, to its end or far enough to show that it has none."""

from collections.abc import Callable

import torch
from torch import Tensor

from .metric import length

ENDLESS = 1e12  # moves: the furthest that float64 can go and still tell one move from none
SHORTEST = 64  # moves that make a leap worth a restart


class Drift:
    """If an averaged map has no fixed point, its moves tend to one nonzero vector.

    They also stay the same for long stretches where the solution is far away, as in linear
    programs. Either way, it pays to leap along the line that the iterates have followed.
    """

    def __init__(self, point: Tensor) -> None:
        self.origin, self.move = point, torch.zeros_like(point)

    def leap(
        self, point: Tensor, move: Tensor, move_at: Callable[[Tensor], Tensor], samples: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The furthest point found that moves as this one does.

        Returns it, with the samples that have leapt, and those whose line has no end.
        """
        pace, change = length(move), length(move - self.move)
        line = point - self.origin
        direction = line / length(line)  # which grows more exact with each leap
        steady = (change < 0.02 * pace) & (length(direction - move / pace) < 0.3)
        furthest, leapt = point, torch.zeros_like(samples)
        stride, growing, going = SHORTEST * pace, steady, samples & steady
        while going.any():  # ever longer strides, and then ever shorter ones
            trial = torch.where(going, furthest + stride * direction, point)
            same = going & (length(move_at(trial) - move) < 0.1 * pace)
            furthest, leapt = torch.where(same, trial, furthest), leapt | same
            growing = growing & same
            stride = stride * torch.where(growing, 4, 0.25 + 0.25 * same)
            going &= (stride >= SHORTEST * pace) & (length(furthest - self.origin) < ENDLESS * pace)
        travelled = length(furthest - self.origin)
        at_limit = leapt & (travelled >= ENDLESS * pace)
        endless = at_limit & (travelled > 1e3 * length(self.origin))
        anew = ~(length(direction - move / pace) < 0.3) | (at_limit & ~endless)
        self.origin = torch.where(anew, furthest, self.origin)
        self.move = move
        return furthest, leapt, endless
