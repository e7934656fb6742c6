"""The resolvent of the data term, in the network's planes and unit."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import per_sample, squared, tensor
from ..linear.base import deconvolution_by
from ..prox.base import Prox, total
from .measurements import Measurements, share_within
from .sequence import FINE, Solutions, System, from_zero
from .start import Start

STEPS = 11  # the most of conjugate gradients, in one iteration
STIFFEST = 700  # the largest curvature of a data term that they follow
ACCURACY = 0.04  # at which they stop, in units of the first estimate's error


class _Iterated(NamedTuple):
    """The data term's negative gradient at the first estimate, and the moves away from there."""

    pull: Tensor
    moves: Solutions


class DataResolvent(Prox):
    """Of ½ Σ weight·|A x − y|², where x is the start's unit times the planes that it is given.

    With no closed form it takes conjugate-gradient steps from its last result. So its error fades
    as the iteration settles, and the limit is the exact one. Those steps cannot follow very weak
    noise, so there the data term is weakened until they can, by the factor `trust`.
    """

    keeps_precision = True

    def __init__(self, data: Measurements, start: Start) -> None:
        super().__init__()
        self.data, self.start, self.unit = data, start, start.unit
        self.spectra = deconvolution_by(data.operator, data.like, data.y, data.weight)
        self.trust = torch.ones_like(start.stiffness)
        if self.spectra is None and self._closed_form(start.planes, self.unit.square()) is None:
            self.trust = share_within(start.stiffness, STIFFEST)
        self.iterated: _Iterated | None = None  # replaced whole, so that a checkpoint restores it

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        if (exact := self._closed_form(v, step * self.unit.square())) is not None:
            return self.data.to_planes(exact) / self.unit
        return self._by_conjugate_gradients(v, tensor(step, v))

    def penalty(self, x: Tensor) -> Tensor:
        return self.data.weight * squared(self.data.predicted(x * self.unit) - self.data.y) / 2

    def _closed_form(self, v: Tensor, reach: Tensor) -> Tensor | None:
        data = self.data
        x = data.from_planes(v * self.unit)
        step = per_sample(reach.flatten(), x)
        if self.spectra is None:
            return data.operator.least_squares(x, data.y, data.weight, step)
        return self.spectra.solved(x, step * data.weight)

    def _by_conjugate_gradients(self, v: Tensor, step: Tensor) -> Tensor:
        data, first, near = self.data, self.start.planes, self.start.preconditioner
        assert near is not None  # an operator without one has a closed form
        weight, scale = data.bounded(), self.trust * self.unit.square()
        if self.iterated is None:
            pull = data.pulled_back(weight * (data.y - data.predicted(first * self.unit)))
            self.iterated = _Iterated(self.trust * self.unit * pull, from_zero(v))
        pull, moves = self.iterated
        system = System(
            lambda u: scale * data.normal(u, weight),
            step,
            lambda u: u,
            near.inverse(step * scale, v.new_ones(())),
        )
        effort = near.effort(STEPS, ACCURACY, FINE, step * total(torch.ones_like(v)))
        moves = moves.solved(system, v - first + step * pull, effort)
        self.iterated = _Iterated(pull, moves)
        return first + moves.latest.x


class Anchored(Prox):
    """The resolvent of another term plus ½·pull·‖x − anchor‖²."""

    keeps_precision = True

    def __init__(self, term: Prox, anchor: Tensor, pull: float) -> None:
        super().__init__()
        self.term, self.anchor, self.pull = term, anchor, pull

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        share = 1 / (1 + step * self.pull)
        return self.term.resolve(self.anchor + share * (v - self.anchor), share * step)

    def penalty(self, x: Tensor) -> Tensor:
        return self.term.value(x) + self.pull * total(squared(x - self.anchor)).flatten() / 2
