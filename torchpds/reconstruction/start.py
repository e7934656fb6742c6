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
from ..noise.models import mixed
from ..prox.base import total
from ..prox.conjugate_gradients import conjugate_gradients
from .measurements import Measurements, share_within
from .stages import PlaneFilters

STEPS = 40  # of conjugate gradients, in each solve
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
    """

    planes: Tensor
    unit: Tensor
    variances: Tensor
    curvature: Tensor
    stiffness: Tensor

    def features(self, trust: Tensor) -> Tensor:
        """A row for each plane, if the data term has that factor."""
        curvature = (trust * self.curvature)[..., 0].expand(-1, self.planes.shape[1], 1)
        return (torch.cat([self.variances, curvature], 2).clamp(1e-4, 1e4).log() / 2).flatten(0, 1)


def first_estimate(data: Measurements, roughness: Tensor | None = None) -> Start:
    """With no `roughness` (batch, planes, 1, 1), it finds the likeliest one by MacKay's rule."""
    zero, weight = data.to_planes(torch.zeros_like(data.like)), data.bounded(UNEVEN)
    ones = data.to_planes(torch.ones_like(data.like))
    ones = mixed(ones) if data.colour and not data.mixes else ones
    multiple, power = _best_multiple(data, weight, ones, data.y)
    mean = multiple * ones
    misfit = data.y - data.predicted(mean)
    across, down, probe = (2**0.5 * hashed_noise(zero, seed) for seed in (1, 2, 3))
    shake = across - across.roll(1, -1) + down - down.roll(1, -2)
    curvature = _power(data, weight, probe)
    curvature = curvature + (curvature < TINY)  # an operator may see nothing
    system, floor = _System(data, weight, curvature), 0.02**2 / curvature
    pull = system.pulled_back(weight * misfit)
    noise = system.pulled_back((2 * weight).sqrt() * hashed_noise(data.y))
    if roughness is None:
        guess = system.as_planes(pull) / curvature
        guess = guess * _best_multiple(data, weight, guess, misfit)[0]
        variance, rounds = 0.1 * _mean(guess.square()) + floor, REFINEMENTS + 1
    else:
        variance, rounds = roughness.square() + floor, 1

    x, error, shake = zero, zero, system.from_planes(shake)
    for done in range(rounds):
        if done:
            determined = system.determined(error, variance)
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
    variances, square = torch.cat([bands, variance[..., 0]], 2) / unit, unit[..., None]
    unit, stiffness = square.sqrt(), square * torch.maximum(power, curvature)
    return Start((mean + x) / unit, unit, variances, square * curvature, stiffness)


class _System:
    """The Hessian of the data term plus that of the penalty.

    For a circular convolution, a right-hand side stays in the spectrum. The solve would magnify
    its rounding as an image, at the frequencies that the operator loses.
    """

    def __init__(self, data: Measurements, weight: Tensor, curvature: Tensor) -> None:
        self.data, self.weight, self.curvature = data, weight, curvature
        self.gains, self.zero = _gains(data), data.to_planes(torch.zeros_like(data.like))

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

    def determined(self, error: Tensor, variance: Tensor) -> Tensor:
        """The share of each plane that the data determine, from a sample of the error."""
        if self.gains is None:
            return _mean(error * self.trust(variance) * self.data.normal(error, self.weight)).abs()
        seen = self.as_planes(self.gains * spectrum(error, 2))
        return self.weight.reshape(-1, 1, 1, 1) * _mean(seen.square())

    def solve(self, right: Tensor, variance: Tensor, guess: Tensor) -> Tensor:
        if self.gains is not None:
            rows, columns = (
                2 - 2 * (2 * math.pi * torch.arange(n, device=guess.device).to(guess) / n).cos()
                for n in guess.shape[-2:]
            )
            penalty = (rows[:, None] + half_spectrum(columns, guess) + RIDGE) / variance
            powers = self.weight.reshape(-1, 1, 1, 1) * squared(self.gains)
            return self.as_planes(right / (powers + penalty))
        trust = self.trust(variance)

        def hessian(x: Tensor) -> Tensor:
            return trust * self.data.normal(x, self.weight) + (_laplacian(x) + RIDGE * x) / variance

        scale = (variance / variance.mean(1, keepdim=True)).sqrt()  # planes may differ greatly
        residual = scale * (right - hessian(guess))
        return guess + scale * conjugate_gradients(
            lambda u: scale * hessian(scale * u), residual, STEPS
        )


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


def _best_multiple(
    data: Measurements, weight: Tensor, planes: Tensor, target: Tensor
) -> tuple[Tensor, Tensor]:
    """The multiple of the planes that fits best, and the data term's curvature along them."""
    image = data.predicted(planes)
    fit, size = (
        per_sample(total((weight * image.conj() * v).real).flatten(), planes)
        for v in (target, image)
    )
    return fit / (size + (size == 0)), size / math.prod(planes.shape[1:])


def _power(data: Measurements, weight: Tensor, planes: Tensor) -> Tensor:
    size = total(weight * squared(data.predicted(planes))).flatten()
    return per_sample(size, planes) / math.prod(planes.shape[1:])


def _laplacian(x: Tensor) -> Tensor:
    """D*D x."""
    return 4 * x - x.roll(1, -1) - x.roll(-1, -1) - x.roll(1, -2) - x.roll(-1, -2)


def _mean(x: Tensor) -> Tensor:
    return x.mean((2, 3), keepdim=True)
