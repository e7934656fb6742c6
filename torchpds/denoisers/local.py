"""What the learned networks share: their filters, and weights at half the resolution."""

import math

import torch
from torch import Tensor, nn

from .._support.checks import Scalar
from .._support.tensors import matched, real_dtype
from ..kernels.filters import functions
from ..linear import Linear
from ..prox.base import Ball, Prox, Units
from ..prox.elementwise import magnitude, shrink

SIZE = 5  # of a filter, in pixels
FILTERS = SIZE * SIZE - 1  # which span the patches of mean zero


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


def cosines(size: int, like: Tensor) -> Tensor:
    """The matrix of the orthonormal cosine transform."""
    index = torch.arange(size, device=like.device).to(real_dtype(like))
    waves = (math.pi / size * index[:, None] * (index + 0.5)).cos()
    return waves / waves.norm(dim=1, keepdim=True)


def cosine_filters(like: Tensor, mixture: Tensor | None = None) -> Tensor:
    """The cosine basis without its constant, or mixtures of it, whose mean is therefore zero."""
    waves = cosines(SIZE, like)
    basis = (waves[:, None, :, None] * waves[None, :, None, :]).reshape(SIZE**2, SIZE**2)[1:]
    filters = basis if mixture is None else matched(mixture, like) @ basis
    return filters.reshape(FILTERS, 1, SIZE, SIZE)


def channels_last(x: Tensor) -> Tensor:
    """In the layout in which the gates run fastest. Unlike `memory_format`, it works under vmap."""
    return x.movedim(1, -1).contiguous().movedim(-1, 1)


def convolved(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """In x's precision. A layer of 1 × 1 runs as a matrix product, which is the faster."""
    assert layer.bias is not None
    weight, bias = matched(layer.weight, x), matched(layer.bias, x)
    if layer.kernel_size != (1, 1):
        return nn.functional.conv2d(x, weight, bias, padding=layer.padding)
    return nn.functional.linear(x.movedim(1, -1), weight.flatten(1), bias).movedim(-1, 1)
