"""The first estimate, and what it tells of the operator.

It is the minimiser of the data term plus ½‖D x‖²/τ², where D takes circular differences, and τ is
each plane's *roughness*. The same solve, on noise, gives a sample of that estimate's error
(Papandreou and Yuille, 2010). The error's size is the unit that the network works in, and its
spectrum says what the operator has lost. So the network is never told the kind of operator.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.tensors import per_sample, squared
from ..denoisers.local import FILTERS, cosine_filters, local_energy
from ..linear.base import is_uniform
from ..linear.closed_forms import from_spectrum, half_spectrum, spectrum
from ..linear.estimates import hashed_noise
from ..prox.base import total
from ..prox.conjugate_gradients import conjugate_gradients
from .measurements import Measurements
from .stages import PlaneFilters

STEPS = 40  # of conjugate gradients, in each solve
REFINEMENTS = 2  # of the roughness
RIDGE = 1e-6  # beside D*D, for an operator that loses the mean
STIFFEST = 1e3  # the most that the data may outweigh the penalty in conjugate gradients
TINY = 1e-30


class Start(NamedTuple):
    """The estimate in its `unit`, one a sample, and a row of `features` for each plane."""

    planes: Tensor
    unit: Tensor
    features: Tensor


def first_estimate(data: Measurements, roughness: Tensor | None = None) -> Start:
    """With no `roughness` (batch, planes, 1, 1), it finds the likeliest one by MacKay's rule."""
    zero = data.to_planes(torch.zeros_like(data.like))
    mean = _best_multiple(data, data.to_planes(torch.ones_like(data.like)), data.y)
    misfit = data.y - data.predicted(mean)
    pull = data.pulled_back(data.weight * misfit)
    across, down, probe = (2**0.5 * hashed_noise(zero, seed) for seed in (1, 2, 3))
    shake = across - across.roll(1, -1) + down - down.roll(1, -2)
    noise = data.pulled_back((2 * data.weight).sqrt() * hashed_noise(data.y))
    curvature = (probe * data.normal(probe)).mean((1, 2, 3), keepdim=True).abs() + TINY
    system, floor = _System(data, curvature), 0.02**2 / curvature
    if roughness is None:
        guess = _best_multiple(data, pull / curvature, misfit)
        variance, rounds = 0.1 * _mean(guess.square()) + floor, REFINEMENTS + 1
    else:
        variance, rounds = roughness.square() + floor, 1

    x = error = zero
    for done in range(rounds):
        if done:
            determined = _mean(error * system.data_part(error, variance)).abs()
            differences = (x - x.roll(1, -1)).square() + (x - x.roll(1, -2)).square()
            variance = _mean(differences) / (determined + 1e-3) + floor
        trust = system.trust(variance)
        x = system.solve(trust * pull, variance, x)
        error = system.solve(trust.sqrt() * noise + shake * variance.rsqrt(), variance, error)

    bands = local_energy(PlaneFilters(cosine_filters(error)), error).mean((2, 3))
    bands = bands.reshape(*error.shape[:2], FILTERS)
    unit = (
        bands.mean((1, 2), keepdim=True) + 1e-4 / (curvature + 1 / variance).mean(1, True)[..., 0]
    )
    sizes = [
        bands / unit,
        variance[..., 0] / unit,
        (unit * curvature[..., 0]).expand(-1, zero.shape[1], 1),
    ]
    features = (torch.cat(sizes, 2).clamp(1e-4, 1e4).log() / 2).flatten(0, 1)
    unit = unit.sqrt()[..., None]
    return Start((mean + x) / unit, unit, features)


class _System:
    """The Hessian of the data term plus that of the penalty."""

    def __init__(self, data: Measurements, curvature: Tensor) -> None:
        self.data, self.curvature, self.powers = data, curvature, _powers(data)

    def trust(self, variance: Tensor) -> Tensor:
        """The factor on the data term, which keeps conjugate gradients well conditioned."""
        stiffness = self.curvature * variance.mean(1, keepdim=True)
        return 1 / (1 + stiffness / STIFFEST) if self.powers is None else torch.ones_like(stiffness)

    def data_part(self, x: Tensor, variance: Tensor) -> Tensor:
        return self.trust(variance) * self.data.normal(x)

    def solve(self, right: Tensor, variance: Tensor, guess: Tensor) -> Tensor:
        if self.powers is not None:
            rows, columns = (
                2 - 2 * (2 * math.pi * torch.arange(n, device=right.device).to(right) / n).cos()
                for n in right.shape[-2:]
            )
            penalty = (rows[:, None] + half_spectrum(columns, right) + RIDGE) / variance
            return from_spectrum(
                spectrum(right, 2) / (self.powers + penalty), right.shape[-2:], right
            )
        trust = self.trust(variance)

        def hessian(x: Tensor) -> Tensor:
            return trust * self.data.normal(x) + (_laplacian(x) + RIDGE * x) / variance

        return guess + conjugate_gradients(hessian, right - hessian(guess), STEPS)


def _powers(data: Measurements) -> Tensor | None:
    """The data term's Hessian by frequency, if it is one circular convolution of all planes."""
    response = data.operator.frequency_response(data.like)
    most = 2 if data.phase is None else 0  # a convolution does not commute with the phase
    if response is None or not response.real or response.axes > most:
        return None
    gains = response.gains[(None,) * (data.like.ndim - response.gains.ndim)]
    if math.prod(gains.shape[1:-2]) > 1 or not is_uniform(data.weight, data.y):
        return None
    powers = squared(half_spectrum(gains, data.like))
    return data.weight.reshape(-1, 1, 1, 1) * powers[:, None].flatten(1, -3)


def _best_multiple(data: Measurements, planes: Tensor, target: Tensor) -> Tensor:
    image = data.predicted(planes)
    fit, size = (total((data.weight * image.conj() * v).real).flatten() for v in (target, image))
    return planes * per_sample(fit / (size + (size == 0)), planes)


def _laplacian(x: Tensor) -> Tensor:
    """D*D x."""
    return 4 * x - x.roll(1, -1) - x.roll(-1, -1) - x.roll(1, -2) - x.roll(-1, -2)


def _mean(x: Tensor) -> Tensor:
    return x.mean((2, 3), keepdim=True)
