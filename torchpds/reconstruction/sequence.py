"""A sequence of linear systems that share the data term's Hessian H, with few products by H.

Each is (factor·H + penalty) x = right, and starts from the solution of the one before. It first
moves as far as it can within the span of the latest moves, whose products are known (Fischer,
1998). Preconditioned conjugate gradients then take one product for each step.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import readable
from .._support.recording import Map
from ..prox.base import total
from ..prox.conjugate_gradients import Descent, descent
from ..prox.lengths import inverse_peak, sample_axes
from ..prox.linear_systems import FixedSystem, with_derivatives

REMEMBERED = 6  # moves
PATIENCE = 6  # times the usual steps
FINE = 0.001  # a residual, in the units of the error, that is not worth more steps
BACKWARD = 0.01  # the share of its residual that a solve for a derivative leaves; it runs twice
RIDGE = 1e-4  # on the moves' normalised inner products, as moves may be nearly dependent


class System(NamedTuple):
    hessian: Map
    factor: Tensor
    penalty: Map
    precondition: Map

    def times(self, x: Tensor) -> Tensor:
        return self.factor * self.hessian(x) + self.penalty(x)


class Effort(NamedTuple):
    """When a sample's solve ends, by the square of its residual in the preconditioner's norm.

    It ends at `enough`, or after so many `steps`. But a `patient` sample may take `PATIENCE` times
    as many, until it reaches `fine`. A solve of more than `long` steps has the derivatives of the
    exact solution, since those of so many steps explode.
    """

    steps: int
    enough: Tensor
    patient: Tensor | bool
    fine: Tensor
    long: int

    def most(self) -> int:
        return self.steps if self.patient is False else PATIENCE * self.steps

    def goal(self, done: int) -> Tensor:
        if done < self.steps:
            return self.enough
        fine = torch.maximum(self.enough, self.fine)
        return fine if isinstance(self.patient, bool) else fine.where(self.patient, math.inf)


class Point(NamedTuple):
    """Planes, and their product by H."""

    x: Tensor
    product: Tensor


class Solutions(NamedTuple):
    """The latest, the moves that led to it, and the square of the residual that it left."""

    latest: Point
    moves: tuple[Point, ...] = ()
    shortfall: Tensor | None = None

    def solved(self, system: System, right: Tensor, effort: Effort) -> "Solutions":
        """With one more."""
        factor, penalty = system.factor, system.penalty
        right = right - factor * self.latest.product - penalty(self.latest.x)
        guess = _best_in_span(self.moves, system, right)
        right = right - factor * guess.product - penalty(guess.x)
        x, left, shortfall, _ = _solution(system, right, effort)
        move = Point(guess.x + x, guess.product + (right - left - penalty(x)) / factor)
        latest = Point(self.latest.x + move.x, self.latest.product + move.product)
        return Solutions(latest, (*self.moves, move)[-REMEMBERED:], shortfall)


def from_zero(like: Tensor) -> Solutions:
    return Solutions(_zero(like))


def _zero(like: Tensor) -> Point:
    return Point(torch.zeros_like(like), torch.zeros_like(like))


def _solution(system: System, right: Tensor, effort: Effort) -> Descent:
    most, precondition = effort.most(), system.precondition
    found = descent(system.times, right, most, effort.goal, precondition)
    if found.steps <= effort.long or not (found.x.requires_grad and readable(right)):
        return found

    def roughly(times: Map, vector: Tensor) -> Tensor:
        if not vector.any():
            return vector.clone()
        unit = inverse_peak(vector, sample_axes(vector))  # so that `enough` is in range
        vector = vector * unit
        enough = BACKWARD**2 * total(vector * precondition(vector))
        return descent(times, vector, most, lambda _: enough, precondition).x / unit

    inverse = FixedSystem(system.times, roughly).inverse
    x = with_derivatives(found.x, lambda x: right - system.times(x), inverse)
    return found._replace(x=x, residual=found.residual.detach())


def _best_in_span(moves: tuple[Point, ...], system: System, right: Tensor) -> Point:
    if not moves:
        return _zero(right)
    xs, products = (torch.stack(each) for each in zip(*moves))
    images = system.factor * products + system.penalty(xs)
    rows, columns = xs.flatten(2).transpose(0, 1), images.flatten(2).permute(1, 2, 0)
    gram, pull = rows @ columns, rows @ right.flatten(1)[..., None]
    squares = gram.diagonal(0, 1, 2)[..., None]
    unit = (squares > 0) * torch.where(squares > 0, squares, 1).rsqrt()
    gram = unit * gram * unit.mT + RIDGE * torch.eye(len(moves), dtype=xs.dtype, device=xs.device)
    shares = (unit * torch.linalg.solve_ex(gram, unit * pull).result).mT
    return Point(
        *((shares @ v.flatten(2).transpose(0, 1)).reshape(right.shape) for v in (xs, products))
    )
