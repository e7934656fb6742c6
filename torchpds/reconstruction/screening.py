"""Sets aside the few values of y, or of its noise, that would spoil all the others.

The network finds its unit from means over a whole sample, and works in single precision. So one
huge value, or one noise of zero, would change every pixel of the result.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from .._support.checks import readable, warn
from .._support.tensors import per_sample, real_dtype, rows, squared
from ..linear import Linear
from ..linear.base import is_uniform
from ..linear.estimates import hashed_noise
from ..prox.lengths import inverse_peak, sample_axes
from .unknown import gives_images

QUIETEST = 1e-5  # the least noise that is assumed, as a share of the measurements' contrast
LOUDEST = 1e6  # the most that an entry's noise counts for, beside the sample's level
MISSING = 100  # an entry whose noise is so many times that level need not be a number
SAMPLED = 4096  # entries, from which a quantile is found
# A value is wild so many times the range of the others outside it: alone, and among others like it.
HOT, HUGE = 5, 1e3
# A result may miss y by so many times its noise, or by a share of its contrast.
MISFIT, SLACK = 3, 0.01


class Screened(NamedTuple):
    """What the network gets, and what is added to its result.

    Attributes:
        y: the measurements of the unknown less `known`.
        noise: nowhere zero.
        level: the noise that is typical of each sample.
        known: a constant for each sample, and wild values where the operator shows their pixels.
        counted: false for an entry of y that says nothing about the unknown.
        contrast: the root mean square of y, less that of a constant image.
    """

    y: Tensor
    noise: Tensor
    level: Tensor
    known: Tensor
    counted: Tensor
    contrast: Tensor


def screened(y: Tensor, operator: Linear, noise: Tensor, like: Tensor) -> Screened:
    """`like` has the unknown's shape and type."""
    flat = operator(torch.ones_like(like))
    seen = flat != 0 if operator.entrywise else (flat != 0) | (operator(hashed_noise(like)) != 0)
    level = noise if is_uniform(noise, y) else _level(noise, y, seen)
    counted = seen & ~(noise > MISSING * level)
    y = _tamed(y, counted)
    known = torch.zeros_like(like)
    if y.ndim > 2 and y.numel() and (operator.entrywise or gives_images(operator, like, False)):
        calm = _by_parts(y, counted, level, operator.entrywise)
        if operator.entrywise:
            known = (y - calm) / torch.where(seen, flat, 1)
        else:
            counted = counted & (y == calm)
        y = calm

    unit = inverse_peak(flat, sample_axes(y))
    wave = (flat * unit).detach() * counted
    power = _mean(squared(wave))
    offset = _mean(wave.conj() * y.detach()) / (power + (power == 0)) * unit
    centred = y - offset * flat
    contrast = _size(centred * counted)
    least = QUIETEST * contrast + 2 * torch.finfo(real_dtype(y)).eps * _size(y * counted)
    level = torch.maximum(level, least)
    noise = level if is_uniform(noise, y) else noise.clamp(least, LOUDEST * level.detach())
    if not like.is_complex():  # a complex image's phase is found from its mean too
        y, known = centred, known + per_sample(offset.flatten(), like)
    return Screened(y, noise, level, known, counted, contrast)


@torch.no_grad()
def warn_of_misfit(x: Tensor, operator: Linear, y: Tensor, screen: Screened) -> None:
    """Only on the CPU, since a GPU would have to be waited for."""
    if not (y.is_cpu and readable(y)):
        return
    allowed = torch.hypot(screen.noise, SLACK * screen.contrast)
    misfit = torch.where(screen.counted & (allowed > 0), (operator(x) - y).abs() / allowed, 0)
    ratios = (rows(misfit).square().sum(1) / rows(screen.counted).sum(1)).sqrt().nan_to_num(0)
    if (ratios > MISFIT).any():
        warn(
            f"The result for sample {int(ratios.argmax())} misses its measurements by "
            f"{float(ratios.max()):.3g} times their noise, so it may be wrong. Check the operator "
            "and the noise. If y has outliers, mask them, or give them a huge noise in a map."
        )


def _level(noise: Tensor, y: Tensor, seen: Tensor) -> Tensor:
    """A high quantile of a map, less its zeros, and the entries that drown all of the signal."""
    values, deviations, seen = (_sampled(v.detach().expand(y.shape)) for v in (y, noise, seen))
    usable = seen & (deviations > 0)
    values = values.abs() if values.is_complex() else values
    low, high = _quantiles(values, seen & values.isfinite(), 0.005)
    telling = usable & (deviations <= 2 * (high - low))
    chosen = torch.where(telling.any(1, True), telling, usable)
    return per_sample(_quantiles(deviations, chosen, 0.1)[1][:, 0], y)


def _tamed(y: Tensor, counted: Tensor) -> Tensor:
    """With 0 for what does not count and is no modest number. The rest gives a mask a gradient."""
    size = y.detach().abs()
    peak = inverse_peak(torch.where(counted, size, 0), sample_axes(y)).reciprocal()
    return torch.where(counted | (size <= 2 * peak), y, 0)


def _by_parts(y: Tensor, counted: Tensor, level: Tensor, entrywise: bool) -> Tensor:
    if y.is_complex():
        return torch.complex(*(_calmed(v, counted, level, entrywise) for v in (y.real, y.imag)))
    return _calmed(y, counted, level, entrywise)


def _calmed(y: Tensor, counted: Tensor, level: Tensor, entrywise: bool) -> Tensor:
    """Each hot pixel becomes the mean of its neighbours. In denoising, huge values are clipped."""
    values, usable, fixed = _sampled(y.detach()), _sampled(counted.expand(y.shape)), y.detach()

    def limits(share: float) -> tuple[Tensor, Tensor, Tensor]:
        low, high = (per_sample(end[:, 0], y) for end in _quantiles(values, usable, share))
        extent = high - low + 10 * level.detach()
        return low, high, torch.where(extent > 0, extent, math.inf)

    low, high, extent = limits(0.005)
    inside = y.clamp(low, high)
    excess = (fixed - inside.detach()).abs() * counted
    hot = excess > HOT * extent
    if not (y.is_cpu and readable(y)) or hot.any():
        hot = hot & (1.25 * excess > _around(excess))
        others = (counted & ~hot).to(y)
        count = _around(others)
        y = torch.where(hot & (count > 0), _around(inside * others) / count.clamp_min(1), y)
    if not entrywise:
        return y
    low, high, extent = limits(0.05)
    extent = torch.where(per_sample(usable.all(1), y), HUGE * extent, math.inf)
    return y.clamp(low - extent, high + extent)


def _around(images: Tensor) -> Tensor:
    """The sum over each 3 × 3 pixels."""
    planes = images.flatten(0, -3)[:, None]
    return functional.avg_pool2d(planes, 3, 1, 1, divisor_override=1).reshape(images.shape)


def _sampled(values: Tensor) -> Tensor:
    """A row for each sample, of entries that follow no row or column of an image."""
    table = rows(values)
    size = table.shape[1]
    if size <= SAMPLED:
        return table
    index = torch.arange(SAMPLED, device=values.device)
    return table[:, index * size // SAMPLED + index * 7919 % (size // SAMPLED)]


def _quantiles(table: Tensor, usable: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Of each row's usable entries, a share from each end and never the end itself; or else 0."""
    ordered = functional.pad(torch.where(usable, table, math.inf).sort(1).values, (0, 1))
    count = usable.sum(1, keepdim=True)
    last = (count - 1).clamp_min(0)
    cut = torch.minimum((share * count).long() + 1, last // 2)
    low, high = (torch.where(count > 0, ordered.gather(1, k), 0) for k in (cut, last - cut))
    return low, high


def _mean(x: Tensor) -> Tensor:
    return x.mean(sample_axes(x), keepdim=True)


def _size(x: Tensor) -> Tensor:
    unit = inverse_peak(x, sample_axes(x))
    return _mean(squared(x.detach() * unit)).sqrt() / unit
