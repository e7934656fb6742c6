"""What the learned networks share: their filters, and weights at half the resolution."""

import math

import torch
from torch import Tensor, nn

from .._support.checks import Scalar
from .._support.holder import Holder, fill
from .._support.tensors import matched, real_dtype
from .._support.torch_internals import has_hooks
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


class Bank(Holder):
    """Learned mixtures of the cosine basis without its constant."""

    def __init__(self) -> None:
        super().__init__()
        self.mixture = nn.Parameter(torch.empty(FILTERS, FILTERS))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        fill(self, "mixture", torch.eye(FILTERS, device="cpu"))

    def kernel(self, like: Tensor) -> Tensor:
        return cosine_filters(like, self.mixture)


# A gate reads the logarithm of the local energy, and writes weights. The kernels keep each filter's
# plane whole, while hidden layers run fastest with their channels last. The matrix products at the
# gate's two ends change the layout at no cost. A layer with hooks, as pruning gives it, is called.


def read_energy(
    layer: nn.Conv2d, log_energy: Tensor, memory: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """layer(log √energy). A `memory` holds further channels to read, and a term to add."""
    hidden, start = memory or (None, None)
    if has_hooks(layer):
        read = layer(log_energy / 2 if hidden is None else torch.cat([log_energy / 2, hidden], 1))
        return read if start is None else read + start
    assert layer.bias is not None
    rows = log_energy.flatten(2).mT
    weight, bias = matched(layer.weight, rows).flatten(1), matched(layer.bias, rows)
    first = bias if start is None else start.movedim(1, -1).flatten(1, 2)
    read = torch.baddbmm(
        first, rows, weight[:, :FILTERS].mT.expand(rows.shape[0], -1, -1), alpha=0.5
    )
    read = read.unflatten(1, log_energy.shape[2:])
    if hidden is not None:
        read += nn.functional.linear(hidden.movedim(1, -1), weight[:, FILTERS:], bias)
    return read.movedim(-1, 1)


def write_weights(layer: nn.Conv2d, hidden: Tensor, log_energy: Tensor, offset: Scalar) -> Tensor:
    """sigmoid(layer(hidden) + offset − log √energy), which starts out as about 1/√energy."""
    if has_hooks(layer):
        logits = (layer(hidden) - log_energy / 2).flatten(2) + offset
        return logits.sigmoid().reshape(log_energy.shape)
    assert layer.bias is not None
    matrices = matched(layer.weight, hidden).flatten(1).expand(hidden.shape[0], -1, -1)
    logits = torch.baddbmm(log_energy.flatten(2), matrices, hidden.flatten(2), beta=-0.5)
    logits += matched(layer.bias, hidden)[:, None] + offset
    return logits.sigmoid_().reshape(log_energy.shape)


def convolved(layer: nn.Conv2d, x: Tensor) -> Tensor:
    """In x's precision. A layer of 1 × 1 runs as a matrix product, which is the faster."""
    assert layer.bias is not None
    weight, bias = matched(layer.weight, x), matched(layer.bias, x)
    if layer.kernel_size != (1, 1):
        return nn.functional.conv2d(x, weight, bias, padding=layer.padding)
    return nn.functional.linear(x.movedim(1, -1), weight.flatten(1), bias).movedim(-1, 1)
