"""How far an iteration still is from its limit.

A short move proves little: along a slow direction, every move is short. So the test watches two
successive windows of iterations. If the second covers a distance D, and progress shrinks by a
factor q a window, D·q/(1 − q) is still to come. A drift has q = 1, and never passes.

Distances are relative to the spread of x about its mean, so that an offset cannot hide them.
Every quantity is a column, with a row for each sample.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import readable
from .._support.tensors import in_float64
from ..core.states import State
from .metric import centred, length

SLACK = 10  # the distance to come may be this many times the tolerance
MOST_WINDOWS = 1e6  # that a forecast looks ahead, unless the iterates keep their direction
# A move of under 4 units in the last place is rounding, and one of under 64 may be.
NOISE, ROUNDING = 4, 64
SHORTEST_WINDOW, WINDOW_AHEAD, EARLIEST, LONGEST_WATCH = 5, 15, 20, 60  # in iterations


class View(NamedTuple):
    """One way to see the iterate, such as the state or x, and the scale of its errors."""

    point: Tensor
    scale: Tensor


class Windows(NamedTuple):
    """The distances covered in two successive windows, and the inner product of those steps."""

    earlier: Tensor
    recent: Tensor
    overlap: Tensor

    @staticmethod
    def through(first: Tensor, second: Tensor, third: Tensor) -> "Windows":
        earlier, recent = second - first, third - second
        return Windows(length(earlier), length(recent), (earlier * recent).sum(1, keepdim=True))

    def to_come(self, slowing: Tensor, in_rounding: Tensor, noise: Tensor) -> Tensor:
        """q is the share of the earlier step that the recent one repeats, or `slowing` if larger.

        That is the last move's length over that of a window before. It is left out where moves are
        rounding noise, which does not shrink either, but unlike a drift keeps no direction.
        """
        longer = torch.maximum(self.earlier, self.recent)
        persisting = (self.overlap / self.earlier / longer).nan_to_num(0, 1, 0)
        slowing = torch.where(in_rounding, 0, slowing).clamp(0.1, 1 - 1 / MOST_WINDOWS)
        q = torch.maximum(persisting, slowing).clamp_max(1 - torch.finfo(slowing.dtype).eps)
        return (self.recent - noise).clamp_min(0) * q / (1 - q)


def scale_of(x: Tensor, beside: Tensor, size: Tensor) -> Tensor:
    """What errors in the rows x are relative to.

    Where x is constant or zero, that falls to a share of the spread of what lies `beside` it,
    or of the whole `size`.
    """
    least = torch.maximum(1e-3 * beside, 1e-7 * size).clamp_min(torch.finfo(x.dtype).tiny)
    return torch.maximum(length(centred(x)), least)


def relative(distance: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
    """A distance over its scale. What rounding alone can cause does not count."""
    return (distance - noise).clamp_min(0) / scale


class _Check(NamedTuple):
    move: Tensor
    points: list[Tensor]


class ConvergenceTest:
    """Decides, at the end of each window, which samples have converged.

    A sample that passes is watched for as long again as it took, up to LONGEST_WATCH iterations,
    in case a slow direction lay hidden under a faster one.
    """

    def __init__(self, tol: float, eps: float, like: Tensor) -> None:
        """`eps` is the precision of the problem's own arithmetic."""
        self.tol, self.eps = tol, eps
        self.checks: deque[_Check] = deque(maxlen=3)
        self.passed_at = like.new_full((len(like), 1), torch.inf)
        self.comparable = torch.zeros_like(self.passed_at)  # checks since the sample's last change
        self.held_residual = torch.zeros_like(self.passed_at)

    def forget(self, samples: Tensor, residual: Tensor) -> None:
        """After a leap or a change of steps, distances no longer compare, and `residual` stands."""
        self.held_residual = torch.where(samples, residual, self.held_residual)
        self.comparable = torch.where(samples, 0, self.comparable)

    def update(
        self, iteration: int, move: Tensor, size: Tensor, views: Sequence[View], spent: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Each sample's residual, and whether it has converged.

        The first view is the state. `spent` iterations came before the first that it saw.
        """
        self.checks.append(_Check(move, [view.point for view in views]))
        self.comparable = self.comparable + 1
        unit, ready = torch.finfo(move.dtype).eps, self.comparable >= 3
        residual = relative(move, views[0].scale, NOISE * unit * size)
        # A drift that is far below the rounding of the other entries takes a few windows to show.
        nothing_left = (residual <= 1e-8 * self.tol) & (
            (move == 0) | (spent + iteration > EARLIEST)
        )
        if len(self.checks) == 3:
            slowing = (move / self.checks[1].move).nan_to_num(0, 1)
            in_rounding = move <= max(ROUNDING * unit, 4 * self.eps) * size
            for view, points in zip(views, zip(*(check.points for check in self.checks))):
                noise = NOISE * unit * length(view.point)
                to_come = Windows.through(*points).to_come(slowing, in_rounding, noise)
                residual = torch.maximum(residual, ready * to_come / view.scale / SLACK)
        residual = torch.where(ready, residual, torch.maximum(residual, self.held_residual))
        passes = ready & (residual <= self.tol)
        self.passed_at = torch.where(passes, self.passed_at.clamp_max(iteration), torch.inf)
        watched = iteration >= self.passed_at + self.passed_at.clamp_max(LONGEST_WATCH)
        return residual, passes & (watched | nothing_left)


def window_after(iteration: int) -> int:
    return min(max(SHORTEST_WINDOW, iteration // 40), 200)


def residual_ahead(
    before: State,
    after: State,
    advance: Callable[[State], State],
    tol: float,
    parts: Callable[[State], list[Tensor]],
    total: Callable[[Tensor], Tensor] = lambda own: own,
) -> Tensor:
    """The residual of the iteration from `before` to `after`, one number a sample.

    Where its move is within `tol`, two windows of further iterations must bear that out. `parts`
    gives a state's rows in the metric, and `total` adds up what several processes hold.
    """

    def sums(*pairs: tuple[Tensor, Tensor]) -> Tensor:
        products = [(in_float64(a, a) * in_float64(b, b)).sum(1, keepdim=True) for a, b in pairs]
        return total(torch.stack(products))

    def flat(state: State) -> Tensor:
        return torch.cat(parts(state), 1).detach()

    first = flat(after)
    moved, around = first - flat(before), torch.cat([centred(v) for v in parts(after)], 1).detach()
    move, size, spread = sums((moved, moved), (first, first), (around, around)).sqrt()
    unit, scale = torch.finfo(first.dtype).eps, torch.maximum(spread, 1e-7 * size) + 1e-300
    residual = relative(move, scale, NOISE * unit * size)
    unreadable = not readable(first)
    if unreadable or (residual <= tol).any():
        points, window = [first], 1 if unreadable else WINDOW_AHEAD
        for _ in range(2):
            for _ in range(window):
                before, after = after, advance(after)
            points.append(flat(after))
        earlier, recent, moved = points[1] - first, points[2] - points[1], points[2] - flat(before)
        *squares, overlap = sums(
            (earlier, earlier), (recent, recent), (moved, moved), (earlier, recent)
        )
        earlier, recent, last_move = (value.sqrt() for value in squares)
        slowing, noise = (last_move / move).nan_to_num(0, 1).sqrt(), ROUNDING * unit * size
        to_come = Windows(earlier, recent, overlap).to_come(
            slowing, move <= noise, NOISE * unit * size
        )
        forecast = relative(earlier + recent + to_come, scale, noise) / SLACK
        residual = torch.where(residual <= tol, torch.maximum(residual, forecast), residual)
    return residual[:, 0].to(first)
