"""Filter responses and their weights at half the resolution, where the learned gates work."""

from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import matched
from ..kernels.filters import functions
from ..linear import Linear
from ..prox.base import Ball, Prox, Units
from ..prox.elementwise import magnitude, shrink


class LocalL1(Prox):
    """f(x) = Σ weight·|x|, with one nonnegative weight for every 2 × 2 pixels."""

    supports_complex = separable = keeps_precision = True

    def __init__(self, coarse: Tensor) -> None:
        super().__init__()
        self.coarse = coarse

    def weight(self, x: Tensor) -> Tensor:
        return functions.enlarged(matched(self.coarse, x), x.shape)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink(v, step * self.weight(v))

    def penalty(self, x: Tensor) -> Tensor:
        return self.weight(x) * magnitude(x)

    def units(self, x: Tensor) -> Units:
        return Units(slope=self.weight(x))

    def dual_ball(self, x: Tensor) -> Ball:
        return Ball(self.coarse, coarse=True)


def local_energy(filters: Linear, x: Tensor) -> Tensor:
    """The mean square of each filter's responses in every 2 × 2 pixels: (images, filters, …)."""
    bank = filters.as_filters(x)
    assert bank is not None
    kernel = matched(bank.kernel, x)
    if functions.suits(x, kernel):
        images = x.reshape(-1, kernel.shape[1], *x.shape[-2:])
        return functions.energy(images, kernel, bank.boundary)[0]
    return functions.mean_squares(filters(x).flatten(0, -4))
