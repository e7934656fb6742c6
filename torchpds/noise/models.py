"""The kinds of noise, and the changes of variable that make each white."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.checks import Scalar, floating, nonnegative, readable, real, require
from .._support.tensors import broadcastable, per_sample, rows, tensor
from ..linear import Linear

FLOOR = 0.003  # of a spectrum's peak. Noise is not periodic, so its borders leak into any trough.
MOST_MISSED = 1.5  # the factor by which a result may have missed the mean of the counts


@dataclass(frozen=True)
class Photons:
    """y = gain·Poisson + offset + Gaussian noise of standard deviation `read`.

    The mean of y is A x, so x includes the offset. Each is a number, one for each sample, or a
    tensor that broadcasts to y.
    """

    gain: Scalar = 1.0
    offset: Scalar = 0.0
    read: Scalar = 0.0

    def __post_init__(self) -> None:
        real(self.offset, "offset"), nonnegative(self.read, "read")
        message = "gain must be positive; for Gaussian noise alone, give its standard deviation."
        require(torch.as_tensor(nonnegative(self.gain, "gain") != 0), message)


@dataclass(frozen=True)
class Correlated:
    """Gaussian noise that is the same everywhere, and whose neighbouring pixels are correlated.

    Attributes:
        spectrum: the power at each frequency, in the order of `torch.fft.fft2`, so that its mean
            is the variance: `fft2(noise, norm="ortho").abs().square()`, averaged. It is
            (height, width) on any grid, after a batch axis and a channel axis if those differ.
        colour: whether its three channels are the luminance (R + G + B)/√3 and the differences
            (R − B)/√2 and (R − 2G + B)/√6, instead of y's own.
    """

    spectrum: Tensor
    colour: bool = False

    def __post_init__(self) -> None:
        if floating(self.spectrum, "spectrum").ndim < 2 or not self.spectrum.numel():
            raise ValueError(
                f"spectrum must have a height and a width, not shape {tuple(self.spectrum.shape)}."
            )
        nonnegative(self.spectrum, "spectrum")


def shaped(value: Scalar, name: str, y: Tensor) -> Tensor:
    """With all of y's axes."""
    value = tensor(value, y)
    value = per_sample(value, y) if value.shape == y.shape[:1] else value
    broadcastable(value, name, y)
    return value[(None,) * (y.ndim - value.ndim)]


def _parameters(photons: Photons, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gain and the offset, and the read noise's variance in photons."""
    gain, offset, read = (shaped(value, name, y) for name, value in vars(photons).items())
    return gain, offset, (read / gain).square()


def variance(photons: Photons, mean: Tensor, least: float = 0.0) -> Tensor:
    """Where y has that mean, which counts as at least so many photons."""
    gain, offset, read = _parameters(photons, mean)
    return gain.square() * (((mean - offset) / gain).clamp_min(least) + read)


def stabilised(photons: Photons, y: Tensor) -> Tensor:
    """Values whose noise is 1 at every brightness, by Anscombe's transform."""
    gain, offset, read = _parameters(photons, y)
    return 2 * ((y - offset) / gain + read + 3 / 8).clamp_min(1e-12).sqrt()


def restored(photons: Photons, values: Tensor) -> Tensor:
    """Undoes `stabilised` without bias once the noise is gone (Mäkitalo and Foi, 2013)."""
    gain, offset, read = _parameters(photons, values)
    least = 1.5**0.5  # which stands for no photons
    values = values.clamp_min(least)
    tail = (least / 4 + (-11 / 8 + 5 / 8 * least / values) / values) / values
    return offset + gain * (values.square() / 4 - 1 / 8 + tail - read)


def deviation_when_stabilised(values: Tensor) -> Tensor:
    """Of stabilised counts whose mean is `values`. It is below 1 for fewer than three photons."""
    return (1 - (-1.25 * restored(Photons(), values).clamp_min(0.05)).exp()).sqrt()


def are_faint(deviations: Tensor) -> bool:
    """Whether a second pass with those may be worth its time."""
    return not readable(deviations) or bool((rows(deviations < 0.9).float().mean(1) > 0.02).any())


def with_mean_of(y: Tensor, photons: Photons, x: Tensor, A: Linear) -> Tensor:
    """x with as many photons as y has, as the Poisson likelihood would leave it."""
    flat, offset = A(torch.ones_like(x)), _parameters(photons, y)[1]

    def total(values: Tensor) -> Tensor:
        return per_sample(rows(torch.where(flat != 0, values, 0)).sum(1), x)

    found, gain = total(A(x) - offset), total(flat)
    factor = torch.where(found > 0, total(y - offset) / found.where(found > 0, 1), 1)
    dark = total(offset) / gain.where(gain != 0, 1)
    return dark + factor.clamp(1 / MOST_MISSED, MOST_MISSED) * (x - dark)


def spectrum_on(noise: Correlated, y: Tensor) -> Tensor:
    """On y's own frequencies, with all its axes, and with the floor."""
    power = tensor(noise.spectrum, y)
    for axis in (-2, -1):
        given, wanted = power.shape[axis], y.shape[axis]
        places = torch.arange(wanted, device=y.device) * given
        share = (places % wanted / wanted).to(power).reshape(-1, *[1] * (-1 - axis))
        near = (power.index_select(axis, (places // wanted + k) % given) for k in (0, 1))
        power = torch.lerp(next(near), next(near), share)
    power = shaped(power + power.flip(-2, -1).roll((1, 1), (-2, -1)), "spectrum", y) / 2
    return torch.maximum(power, FLOOR * power.amax((-2, -1), keepdim=True))


def mixed(x: Tensor, transposed: bool = False) -> Tensor:
    """From RGB along axis 1 to a luminance and two differences, or back. It is orthonormal."""
    a, b, c = x.unbind(1)
    if transposed:
        mean, tilt, bend = a / 3**0.5, b / 2**0.5, c / 6**0.5
        return torch.stack([mean + tilt + bend, mean - 2 * bend, mean - tilt + bend], 1)
    return torch.stack([(a + b + c) / 3**0.5, (a - c) / 2**0.5, (a + c - 2 * b) / 6**0.5], 1)
