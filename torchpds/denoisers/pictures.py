"""A checked batch of total variation problems, and the ways to split it."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import fields, linear, prox, schemes
from .._support.checks import Scalar
from .._support.tensors import per_sample, tensor
from ..core.plans import run_schedule
from ..core.problem import Problem
from ..core.steps import StepTable, unpack
from ..kernels import operators
from ..kernels.autograd import differentiable
from ..linear.base import largest
from ..prox.chain import fused_lasso

FILL_RADII = (1, 2, 4, 8, 16)


class Pictures(NamedTuple):
    """Tensors that broadcast to `image`, whose last `axes` axes are spatial."""

    image: Tensor
    data_weight: Tensor | None
    weight: Tensor
    axes: int

    def start(self) -> Tensor:
        """The image, with each hole filled inward from its rim by local means."""
        if self.data_weight is None:
            return self.image
        seen = (self.data_weight != 0).to(self.image.dtype).expand_as(self.image)
        sums, spatial = torch.stack([seen * self.image, seen]), list(range(-self.axes, 0))
        whole, count = sums.sum(spatial, keepdim=True)
        x, known = sums
        for radius in FILL_RADII:
            for axis in spatial:
                sums = _blurred(sums, axis, radius)
            total, mass = sums
            x = torch.where(known > 0, x, total / (mass + (mass == 0)))
            known = mass
        return torch.where(known > 0, x, whole / count.clamp_min(1))

    def by_channel(self) -> "Pictures":
        """With each channel as a sample of its own."""
        image, weight = (_by_channel(v, self.image)[:, None] for v in (self.image, self.weight))
        data_weight = self.data_weight
        if data_weight is not None:
            data_weight = _by_channel(data_weight, self.image)[:, None]
        return Pictures(image, data_weight, weight, self.axes)

    def split(self, isotropic: bool, kernel: bool = False) -> Problem:
        """The paper's Example 4.1: the data term is a field, and the penalty a composite.

        Only with `kernel` may a layer fuse the composite.
        """
        weight = self.weight.unsqueeze(-self.axes - 1)
        penalty = prox.L21(weight, dim=-self.axes - 1) if isotropic else prox.L1(weight)
        data = fields.LeastSquares(self.image, weight=self.data_weight)
        gradient = (linear.Gradient if kernel else _UnfusedGradient)(self.axes)
        return Problem([], [(penalty, gradient)], [data])

    def lines(self, backend: str) -> Problem:
        """A resolvent for each axis, in units where each sample's largest data weight is 1."""
        pictures = self
        if self.data_weight is not None:
            unit = per_sample(tensor(largest(self.data_weight, self.image), self.image), self.image)
            unit = unit + (unit == 0)
            pictures = self._replace(data_weight=self.data_weight / unit, weight=self.weight / unit)
        return Problem([_Lines(pictures, axis, backend) for axis in range(-self.axes, 0)])


class _UnfusedGradient(linear.Gradient):
    def as_filters(self, x: Tensor) -> None:
        return None


def _by_channel(value: Tensor, image: Tensor) -> Tensor:
    if value.shape[0] != 1 or value.shape[1] != 1:
        value = value.expand(*image.shape[:2], *value.shape[2:])
    return value.flatten(0, 1)


def _blurred(x: Tensor, axis: int, radius: int) -> Tensor:
    """The sum of each entry, twice, and the two that lie `radius` away."""
    padded = torch.constant_pad_nd(x, [0, 0] * (-1 - axis) + [radius, radius])
    size = x.shape[axis]
    return padded.narrow(axis, 0, size) + padded.narrow(axis, 2 * radius, size) + 2 * x


class _Lines:
    """The resolvent of the total variation along one axis, plus an equal share of the data term.

    The data term and ½‖x − v‖² add up to one weighted square, which the exact prox takes.
    """

    def __init__(self, pictures: Pictures, axis: int, backend: str) -> None:
        self.axis, self.backend = axis, backend
        self.share: Scalar = 1 / pictures.axes
        if pictures.data_weight is not None:
            self.share = pictures.data_weight.transpose(axis, -1) / pictures.axes
        self.pull = (self.share * pictures.image.transpose(axis, -1)).contiguous()
        weight = pictures.weight.transpose(axis, -1)
        self.weight = weight if weight.shape[-1] == 1 else weight[..., :-1]

    def __call__(self, v: Tensor, step: Scalar) -> Tensor:
        mass = 1 + step * self.share
        target = torch.addcmul(v.transpose(self.axis, -1), tensor(step, v), self.pull) / mass
        x = fused_lasso(target, mass, 0.0, step * self.weight, self.backend)
        return x.transpose(self.axis, -1)


def _reference(
    image: Tensor,
    data_weight: Tensor,
    weight: Tensor,
    steps: Tensor,
    start: Tensor | None,
    isotropic: bool,
    backend: str,
) -> Tensor:
    """The kernel's function on the PyTorch path."""
    problem = Pictures(image, data_weight, weight, image.ndim - 1).split(isotropic)
    gamma, relaxation, eta = steps.split(1, 2)
    schedule = unpack(StepTable(gamma, eta, relaxation, relaxation), image)
    return run_schedule(problem, schemes.single(), schedule, image if start is None else start)


_kernel = differentiable(operators.smooth, operators.smooth_backward, _reference, tensors=5)


def on_kernel(pictures: Pictures, steps: Tensor, isotropic: bool, backend: str) -> Tensor:
    """Each channel is an image of its own. `steps` has one row, or one for each sample."""
    image = pictures.image
    if pictures.data_weight is None:
        data_weight, start = image.new_ones([1] * (image.ndim - 1)), None
    else:
        data_weight, start = (
            _by_channel(pictures.data_weight, image),
            pictures.start().flatten(0, 1),
        )
    inputs = (
        data_weight,
        _by_channel(pictures.weight, image),
        _by_channel(steps[:, None], image),
        start,
    )
    return _kernel(image.flatten(0, 1), *inputs, isotropic, backend).reshape(image.shape)
