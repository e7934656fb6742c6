"""What was measured, and the real planes in which the network sees the unknown."""

import torch
from torch import Tensor

from ..linear import Linear
from ..linear.base import adjoint_at
from ..linear.closed_forms import from_spectrum, spectrum
from ..noise.models import mixed
from ..prox.lengths import inverse_peak, sample_axes
from .progress import Meter

QUIETEST = 1e-15  # the least noise, as a share of the largest measurement, whose weight is in range
UNEVEN = 30  # the most times that a noise is below its level, in a solve by conjugate gradients
PHASE_CYCLES = 3.0  # across an image: the bandwidth of the phase that is taken out


class Measurements:
    """y = A x + noise, with each sample divided by `scale` so that no square leaves the range.

    Planes are (batch, planes, height, width). They are the channels of x, or their real and
    imaginary parts once a smooth phase is taken out, or for three real channels a luminance and two
    differences of colours. The change is orthonormal. If x is `premixed`, it has been made.

    Attributes:
        weight: one over the noise's variance, in each real part.
        typical: the same for the noise's `level`, one a sample.
        like: a tensor of x's shape and dtype.
    """

    def __init__(
        self,
        y: Tensor,
        operator: Linear,
        noise: Tensor,
        level: Tensor,
        premixed: bool = False,
        meter: Meter | None = None,
    ) -> None:
        self.meter = meter or Meter()
        shrink = inverse_peak(y, sample_axes(y), level)
        self.y, self.operator, self.scale = y * shrink, operator, shrink.flatten().reciprocal()
        self.weight, self.typical = (
            (1 + y.is_complex()) / (each * shrink).clamp_min(QUIETEST).square()
            for each in (noise, level)
        )
        adjoint = operator.adjoint(self.y)
        self.like = adjoint.detach()
        self.colour = self.like.shape[1:-2] == (3,) and not self.like.is_complex()
        self.mixes = self.colour and not premixed
        self.phase = _smooth_phase(adjoint) if adjoint.is_complex() else None

    def to_planes(self, x: Tensor) -> Tensor:
        if self.phase is not None:
            x = x * self.phase.conj()
            x = torch.stack([x.real, x.imag], 1)
        x = x[:, None].flatten(1, -3)
        return mixed(x) if self.mixes else x

    def from_planes(self, planes: Tensor) -> Tensor:
        if self.phase is not None:
            return torch.complex(*planes.chunk(2, 1)).reshape(self.like.shape) * self.phase
        return (mixed(planes, transposed=True) if self.mixes else planes).reshape(self.like.shape)

    def predicted(self, planes: Tensor) -> Tensor:
        self.meter.applied()
        return self.operator(self.from_planes(planes))

    def pulled_back(self, values: Tensor) -> Tensor:
        """A* of values that are shaped like y, as planes."""
        return self.to_planes(adjoint_at(self.operator, values, self.like))

    def normal(self, planes: Tensor, weight: Tensor) -> Tensor:
        """The Hessian of a data term with that weight, times the planes."""
        return self.pulled_back(weight * self.predicted(planes))

    def bounded(self, ratio: float = UNEVEN) -> Tensor:
        """The weight, if no noise were more than so many times below its level."""
        return torch.minimum(self.weight, ratio**2 * self.typical)


def _smooth_phase(x: Tensor) -> Tensor:
    """That of each blurred image, if taking it out leaves a flatter imaginary part, or else 1.

    An MRI scan is a magnitude times such a phase, so nearly all of it then lies in one plane.
    """
    down, across = (torch.fft.fftfreq(n, 1 / n, device=x.device).to(x.real) for n in x.shape[-2:])
    window = (-0.5 * (down[:, None].square() + across.square()) / PHASE_CYCLES**2).exp()
    blurred = from_spectrum(window * spectrum(x, 2), x.shape[-2:], x)
    blurred = blurred * inverse_peak(blurred, [-2, -1])
    blurred = torch.where(blurred.abs() < 1e-6, 1, blurred)
    phase = blurred / blurred.abs()

    flattest = torch.minimum(_variation(x.real), _variation(x.imag))
    return torch.where(_variation((x * phase.conj()).imag) < 0.98 * flattest, phase, 1)


def _variation(x: Tensor) -> Tensor:
    changes = (x - x.roll(1, -2)).abs() + (x - x.roll(1, -1)).abs()
    return changes.sum((-2, -1), keepdim=True)


def share_within(value: Tensor, most: float) -> Tensor:
    """The factor that holds a value below `most`. It is smooth, and 1 well below that."""
    return torch.hypot(value / most, torch.ones_like(value)).reciprocal()
