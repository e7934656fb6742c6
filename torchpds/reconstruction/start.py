"""The first estimate, and what it tells of the operator.

It is the minimiser of the data term plus ½‖D x‖²/τ², where D takes circular differences, and τ is
each plane's *roughness*. The same solve, on noise, gives a sample of that estimate's error
(Papandreou and Yuille, 2010). The error's size is the unit that the network works in, and its
spectrum says what the operator has lost. So the network is never told the kind of operator.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import readable
from .._support.tensors import per_sample, squared
from ..denoisers.local import FILTERS, cosine_filters, local_energy
from ..linear.base import is_uniform
from ..linear.closed_forms import from_spectrum, half_spectrum, spectrum
from ..linear.estimates import hashed_noise
from ..noise.models import mixed
from ..prox.base import total
from .measurements import Measurements, share_within
from .preconditioners import Preconditioner, preconditioner_of
from .sequence import FINE, Point, Solutions, System, from_zero
from .stages import PlaneFilters

STEPS = 8  # the most of conjugate gradients, in each solve
ACCURACY = 0.1  # at which they stop, in units of the error that the noise leaves
REFINEMENTS = 2  # of the roughness
RIDGE = 1e-6  # beside D*D, for an operator that loses the mean
STIFFEST = 200  # the most that the data may outweigh the penalty in conjugate gradients
UNEVEN = 3  # the most times that a noise counts as below its level
TINY = 1e-30


class Start(NamedTuple):
    """The estimate in its `unit`, one a sample.

    Attributes:
        variances: for each plane, those of its error in each band, and that of its differences.
        curvature, stiffness: the mean curvature of the data term, and about its largest one.
        preconditioner: None if the operator is a circular convolution. It is also `patient` with
            a sample on which the last solve stalled.
    """

    planes: Tensor
    unit: Tensor
    variances: Tensor
    curvature: Tensor
    stiffness: Tensor
    preconditioner: Preconditioner | None

    def features(self, trust: Tensor) -> Tensor:
        """A row for each plane, if the data term has that factor."""
        curvature = (trust * self.curvature)[..., 0].expand(-1, self.planes.shape[1], 1)
        return (torch.cat([self.variances, curvature], 2).clamp(1e-4, 1e4).log() / 2).flatten(0, 1)


def first_estimate(data: Measurements, roughness: Tensor | None = None) -> Start:
    """With no `roughness` (batch, planes, 1, 1), it finds the likeliest one by MacKay's rule."""
    zero, weight = data.to_planes(torch.zeros_like(data.like)), data.bounded(UNEVEN)
    ones = data.to_planes(torch.ones_like(data.like))
    ones = mixed(ones) if data.colour and not data.mixes else ones
    flat = data.predicted(ones)
    multiple, power = _best_multiple(flat, weight, data.y), _power(flat, weight, zero)
    mean, misfit = multiple * ones, data.y - per_sample(multiple.flatten(), flat) * flat
    across, down, probe = (2**0.5 * hashed_noise(zero, seed) for seed in (1, 2, 3))
    shake = across - across.roll(1, -1) + down - down.roll(1, -2)
    curvature = _power(data.predicted(probe), weight, probe)
    curvature = curvature + (curvature < TINY)  # an operator may see nothing
    system, floor = _System(data, weight, curvature), 0.02**2 / curvature
    pull = system.pulled_back(weight * misfit)
    if roughness is None:
        guess = system.as_planes(pull) / curvature
        guess = guess * _best_multiple(data.predicted(guess), weight, misfit)
        variance, rounds = 0.1 * _mean(guess.square()) + floor, REFINEMENTS + 1
    else:
        variance, rounds = roughness.square() + floor, 1

    estimates, errors, shake = from_zero(zero), from_zero(zero), system.from_planes(shake)
    for done in range(rounds):
        if done:
            x, determined = estimates.latest.x, system.determined(errors.latest, variance)
            differences = (x - x.roll(1, -1)).square() + (x - x.roll(1, -2)).square()
            variance = _mean(differences) / (determined + 1e-3) + floor
        trust = system.trust(variance)
        solve = system.solver(variance)
        estimates = solve(trust * pull, estimates)
        errors = solve(trust.sqrt() * system.noise + shake * variance.rsqrt(), errors)

    x, error = estimates.latest.x, errors.latest.x
    preconditioner = system.preconditioner
    if preconditioner is not None and estimates.shortfall is not None and readable(x):
        preconditioner = preconditioner.after(estimates.shortfall / math.prod(x.shape[1:]))
    bands = local_energy(PlaneFilters(cosine_filters(error)), error).mean((2, 3))
    bands = bands.reshape(*error.shape[:2], FILTERS)
    unit = (
        bands.mean((1, 2), keepdim=True) + 1e-4 / (curvature + 1 / variance).mean(1, True)[..., 0]
    )
    variances, square = torch.cat([bands, variance[..., 0]], 2) / unit, unit[..., None]
    unit, stiffness = square.sqrt(), square * torch.maximum(power, curvature)
    return Start((mean + x) / unit, unit, variances, square * curvature, stiffness, preconditioner)


class _System:
    """The Hessian of the data term plus that of the penalty.

    For a circular convolution, a right-hand side stays in the spectrum. The solve would magnify
    its rounding as an image, at the frequencies that the operator loses.

    Attributes:
        noise: the right-hand side that a draw of the noise gives.
    """

    def __init__(self, data: Measurements, weight: Tensor, curvature: Tensor) -> None:
        self.data, self.weight, self.curvature = data, weight, curvature
        self.gains, self.zero = _gains(data), data.to_planes(torch.zeros_like(data.like))
        self.noise = self.pulled_back((2 * weight).sqrt() * hashed_noise(data.y))
        self.preconditioner: Preconditioner | None = None
        if self.gains is None:
            self.preconditioner = preconditioner_of(data, weight, curvature, self.noise)

    def from_planes(self, planes: Tensor) -> Tensor:
        return planes if self.gains is None else spectrum(planes, 2)

    def as_planes(self, right: Tensor) -> Tensor:
        return right if self.gains is None else from_spectrum(right, self.zero.shape[2:], self.zero)

    def pulled_back(self, values: Tensor) -> Tensor:
        if self.gains is None:
            return self.data.pulled_back(values)
        return self.gains.conj() * spectrum(self.data.to_planes(values), 2)

    def trust(self, variance: Tensor) -> Tensor:
        """The factor on the data term, which keeps conjugate gradients well conditioned."""
        stiffness = self.curvature * variance.mean(1, keepdim=True)
        return share_within(stiffness if self.gains is None else 0 * stiffness, STIFFEST)

    def determined(self, error: Point, variance: Tensor) -> Tensor:
        """The share of each plane that the data determine, from a sample of the error."""
        if self.gains is None:
            return _mean(error.x * self.trust(variance) * error.product).abs()
        seen = self.as_planes(self.gains * spectrum(error.x, 2))
        return self.weight.reshape(-1, 1, 1, 1) * _mean(seen.square())

    def solver(self, variance: Tensor) -> Callable[[Tensor, Solutions], Solutions]:
        """From a right-hand side and the earlier solutions. A closed form keeps no products."""
        if self.gains is not None:
            powers = self.weight.reshape(-1, 1, 1, 1) * squared(self.gains)
            both = powers + _laplacian_gains(self.zero.shape[2:], self.zero) / variance
            return lambda right, _: Solutions(Point(self.as_planes(right / both), self.zero))
        assert self.preconditioner is not None
        trust = self.trust(variance)
        near = self.preconditioner = self.preconditioner.at(trust)
        penalty = _laplacian_gains(near.circulant.grid, self.zero)
        system = System(
            lambda x: self.data.normal(x, self.weight),
            trust,
            lambda x: (_laplacian(x) + RIDGE * x) / variance,
            near.inverse(trust, penalty / variance),
        )
        fine = torch.where(near.holes, FINE / 10, FINE)  # a residual hardly shows a hole's error
        effort = near.effort(STEPS, ACCURACY, fine, total(torch.ones_like(self.zero)))
        return lambda right, earlier: earlier.solved(system, right, effort)


def _gains(data: Measurements) -> Tensor | None:
    """The operator's, if it is a circular convolution of each plane, and the noise is even."""
    response = data.operator.frequency_response(data.like)
    most = 2 if data.phase is None else 0  # a convolution does not commute with the phase
    if response is None or not response.real or response.axes > most:
        return None
    gains = response.gains[(None,) * (data.like.ndim - response.gains.ndim)]
    if (
        math.prod(gains.shape[1:-2]) > 1 and (data.mixes or data.phase is not None)
    ) or not is_uniform(data.weight, data.y):
        return None
    if math.prod(gains.shape[1:-2]) > 1:
        gains = gains.expand(-1, *data.like.shape[1:])
    return half_spectrum(gains, data.like)[:, None].flatten(1, -3)


def _best_multiple(image: Tensor, weight: Tensor, target: Tensor) -> Tensor:
    """The multiple of some planes that fits best, from their image under the operator."""
    fit, size = (total((weight * image.conj() * v).real) for v in (target, image))
    return (fit / (size + (size == 0))).reshape(-1, 1, 1, 1)


def _power(image: Tensor, weight: Tensor, like: Tensor) -> Tensor:
    """The data term's curvature along planes with a mean square of 1, from their image."""
    return total(weight * squared(image)).reshape(-1, 1, 1, 1) / math.prod(like.shape[1:])


def _laplacian_gains(grid: Sequence[int], like: Tensor) -> Tensor:
    """Half the spectrum of D*D, with the ridge."""
    rows, columns = (
        2 - 2 * (2 * math.pi * torch.arange(n, device=like.device).to(like) / n).cos() for n in grid
    )
    return rows[:, None] + columns[: grid[1] // 2 + 1] + RIDGE


def _laplacian(x: Tensor) -> Tensor:
    """D*D x."""
    return 4 * x - x.roll(1, -1) - x.roll(-1, -1) - x.roll(1, -2) - x.roll(-1, -2)


def _mean(x: Tensor) -> Tensor:
    return x.mean((2, 3), keepdim=True)
