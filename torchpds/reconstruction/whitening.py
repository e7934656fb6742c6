"""Correlated noise as an operator: if W whitens it, then W y = W A x + white noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linear import Compose, Linear
from ..linear.base import Response
from ..linear.closed_forms import from_spectrum, half_spectrum, spectrum
from ..noise.models import Correlated, mixed, spectrum_on
from ..prox.lengths import sample_axes
from .screening import Screened


class _Filter(Linear):
    """Its gains are real and symmetric."""

    supports_complex = keeps_precision = True

    def __init__(self, gains: Tensor) -> None:
        super().__init__()
        self.gains = gains

    def multiply(self, x: Tensor) -> Tensor:
        return from_spectrum(half_spectrum(self.gains, x) * spectrum(x, 2), x.shape[-2:], x)

    def transpose(self, y: Tensor) -> Tensor:
        return self.multiply(y)

    def frequency_response(self, x: Tensor) -> Response:
        return Response(self.gains, 2, True)


class _Mixing(Linear):
    keeps_precision = True

    def multiply(self, x: Tensor) -> Tensor:
        return mixed(x)

    def transpose(self, y: Tensor) -> Tensor:
        return mixed(y, transposed=True)


class Whitened(NamedTuple):
    """If it is `premixed`, its unknown is the luminance and the colour differences."""

    y: Tensor
    operator: Linear
    premixed: bool = False


def deviation_of(noise: Correlated, y: Tensor) -> Tensor:
    if y.ndim < 3 or (noise.colour and (y.shape[1:-2] != (3,) or y.is_complex())):
        raise ValueError(
            f"Correlated noise needs y to hold {'RGB ' * noise.colour}images, not shape "
            f"{tuple(y.shape)}; give (batch, channels, height, width)."
        )
    return spectrum_on(noise, y.real).mean(sample_axes(y), keepdim=True).sqrt()


def whitened(screen: Screened, A: Linear, noise: Correlated, like: Tensor) -> Whitened:
    """With white noise of the screen's level."""
    power, variance = spectrum_on(noise, screen.y.real), screen.level.square()
    W = _Filter(((variance + 1e-30) / torch.maximum(power, 1e-4 * variance + 1e-30)).sqrt())
    if not noise.colour:
        return Whitened(W(screen.y), Compose(W, A))
    response, y = A.frequency_response(like), W(mixed(screen.y))
    if response is not None and response.axes < 3 and response.gains.shape[-3:-2] in ((), (1,)):
        return Whitened(y, Compose(W, A), True)  # so that it keeps its closed form
    return Whitened(y, Compose(W, Compose(_Mixing(), A)))
