"""The learned part of the network: each stage's filters, and the gate that weights them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._support.checks import Scalar
from .._support.once import once
from .._support.tensors import in_float64, matched, root
from .._support.weights import zero_from
from ..denoisers.local import (
    FILTERS,
    Bank,
    LocalL1,
    convolved,
    local_energy,
    read_energy,
    write_weights,
)
from ..linear import Convolution, Linear
from ..linear.base import Filters
from ..linear.gains import largest_power

WIDTH = 32  # of the hidden layers
SUMMARY = 32  # the width of the layer that reads the features
FEATURES = FILTERS + 2
QUIET = 0.003  # an energy, in units of the first estimate's error, below which all look alike


class PlaneFilters(Linear):
    """The same circular filters on each plane: (batch, planes, filters, height, width)."""

    keeps_precision = True

    def __init__(self, kernel: Tensor) -> None:
        super().__init__()
        self.each = Convolution(kernel, padding_mode="circular")

    def multiply(self, x: Tensor) -> Tensor:
        return self.each(x.flatten(0, 1)[:, None]).unflatten(0, x.shape[:2])

    def transpose(self, y: Tensor) -> Tensor:
        return self.each.adjoint(y.flatten(0, 1))[:, 0].unflatten(0, y.shape[:2])

    def bound(self, x: Tensor) -> Scalar:
        return once(self, _circular_bound, self.each.kernel, x.shape[2:])

    def as_filters(self, x: Tensor) -> Filters:
        kernel = self.each.kernel
        return Filters(kernel, "circular", (*x.shape[:2], kernel.shape[0], *x.shape[2:]))


def _circular_bound(kernel: Tensor, extent: torch.Size) -> Tensor:
    return root(largest_power(in_float64(kernel, kernel), extent))


class Memory(NamedTuple):
    """What one stage hands to the next. Every plane is a sample, at half the resolution."""

    hidden: Tensor
    context: Tensor  # from the operator's features and the first estimate
    offsets: Tensor  # of each filter's weight, from the features alone


class _Layer(nn.Conv2d):
    """Works in the precision of its input, and keeps its size."""

    def __init__(self, inputs: int, outputs: int, size: int = 1, gain: float = 1.0) -> None:
        self.gain = gain
        super().__init__(inputs, outputs, size, padding=size // 2)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        nn.init.normal_(self.weight, std=self.gain / math.prod(self.weight.shape[1:]) ** 0.5)
        assert self.bias is not None
        self.bias.zero_()

    def forward(self, x: Tensor) -> Tensor:
        return convolved(self, x)


class Shared(nn.Module):
    """The layers that all stages use."""

    def __init__(self) -> None:
        super().__init__()
        self.features, self.summary = (
            _Layer(FEATURES + 2, SUMMARY),
            _Layer(SUMMARY, WIDTH, gain=0.3),
        )
        self.offsets, self.first = (
            _Layer(SUMMARY, FILTERS, gain=0.05),
            _Layer(FILTERS, WIDTH, gain=0.3),
        )
        self.mix = _Layer(WIDTH, WIDTH, gain=0.3)
        self.coarse = nn.ModuleList([_Layer(WIDTH, WIDTH, 3), _Layer(WIDTH, WIDTH, 3, 0.5)])

    def begin(self, logs: Tensor, features: Tensor, colour: bool) -> Memory:
        """`features` has a row for each plane, to which this adds the plane's kind."""
        place = torch.arange(features.shape[0], device=features.device) % 3
        kinds = torch.stack([place == 0, place > 0], 1).to(features) * float(colour)
        summary = self.features(torch.cat([features, kinds], 1)[..., None, None]).relu()
        context = self.first(logs / 2) + self.summary(summary)
        offsets = self.offsets(summary).flatten(2) - 3
        if not colour and torch.is_grad_enabled():
            offsets = offsets + sum(matched(zero_from(p), logs) for p in self.mix.parameters())
        return Memory(context, context, offsets)

    def widened(self, hidden: Tensor) -> Tensor:
        """With what the surroundings say, from a quarter of the resolution."""
        coarse = functional.avg_pool2d(hidden, 2, ceil_mode=True)
        coarse = self.coarse[1](self.coarse[0](coarse).relu_())
        wide = functional.interpolate(coarse, scale_factor=2.0)
        return wide[..., : hidden.shape[-2], : hidden.shape[-1]].add_(hidden)


def _look(bank: Bank, x: Tensor) -> tuple[PlaneFilters, Tensor]:
    """The bank's filters, and the logarithm of the local energy of their responses to x."""
    filters = PlaneFilters(bank.kernel(x))
    return filters, (local_energy(filters, x) + QUIET).log_()


class Stage(Bank):
    """From the latest iterate to a penalty Σ weight·|L x|."""

    def __init__(self) -> None:
        super().__init__()
        self.read = _Layer(FILTERS + WIDTH, WIDTH, gain=0.7)
        self.refine, self.write = _Layer(WIDTH, WIDTH, 3, 0.5), _Layer(WIDTH, FILTERS, gain=0.05)

    def forward(
        self, x: Tensor, shared: Shared, memory: Memory | Tensor, colour: bool
    ) -> tuple[LocalL1, PlaneFilters, Memory]:
        """The first stage takes the start's features in place of a memory."""
        filters, logs = _look(self, x)
        if isinstance(memory, Tensor):
            memory = shared.begin(logs, memory, colour)
        hidden = read_energy(self.read, logs, (memory.hidden, memory.context))
        if colour:  # add the luminance's features to each plane
            planes = hidden.unflatten(0, (-1, 3))
            hidden = (planes + shared.mix(planes[:, 0].relu())[:, None]).flatten(0, 1)
        hidden = hidden.relu_()
        hidden = hidden + self.refine(shared.widened(hidden)).relu_()
        weight = write_weights(self.write, hidden, logs, memory.offsets)
        return LocalL1(weight.unflatten(0, x.shape[:2])), filters, memory._replace(hidden=hidden)


class Limit(Bank):
    """The penalty past K. A stage's suits two steps, and this one is trained for its minimiser."""

    def __init__(self) -> None:
        super().__init__()
        self.write = _Layer(FILTERS + WIDTH, FILTERS, gain=0.05)

    def forward(self, x: Tensor, memory: Memory) -> tuple[LocalL1, PlaneFilters]:
        filters, logs = _look(self, x)
        inputs = torch.cat([logs / 2, memory.hidden], 1)
        weight = write_weights(self.write, inputs, logs, memory.offsets)
        return LocalL1(weight.unflatten(0, x.shape[:2])), filters
