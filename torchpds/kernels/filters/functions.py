"""The filter kernels as differentiable functions, and the same formulas in PyTorch operations.

Images are (samples, channels, *extent), with one to three axes of extent. Filters are
(filters, channels, *size), and correlate as those of `linear.Convolution` do. The boundary is
"zeros", "circular", "reflect" or "edge".
"""

import torch
from torch import Tensor

from ..._support.checks import tracing, transformed
from ..._support.tensors import squared
from ..._support.torch_internals import is_plain
from .. import operators
from ..autograd import eager_with_results

MOST_ENTRIES = 1 << 14  # of a bank; PyTorch's own convolutions suit larger ones


def suits(image: Tensor, filters: Tensor, *others: Tensor) -> bool:
    """Whether the kernels can take these tensors, here and now."""
    if not image.is_cpu or image.dtype not in (torch.float32, torch.float64):
        return False
    if tracing() or transformed() or not image.numel() or not 0 < filters.numel() <= MOST_ENTRIES:
        return False
    tensors = (image, filters, *others)
    return all(v.dtype == image.dtype and v.is_cpu and is_plain(v) for v in tensors)


def enlarged(coarse: Tensor, extent: tuple[int, ...]) -> Tensor:
    """Each entry of the last two axes, repeated over its 2 × 2 pixels."""
    *leading, rows, columns = coarse.shape
    blocks = coarse[..., None, :, None].expand(*leading, rows, 2, columns, 2)
    return blocks.reshape(*leading, 2 * rows, 2 * columns)[..., : extent[-2], : extent[-1]]


def _filtered(image: Tensor, filters: Tensor, boundary: str) -> Tensor:
    from .layout import sources

    for axis, size in enumerate(filters.shape[2:], 2):
        places = torch.from_numpy(sources(image.shape[axis], size, boundary))
        present = (places >= 0).reshape(-1, *[1] * (image.ndim - 1 - axis))
        image = image.index_select(axis, places.clamp_min(0)) * present
    return (torch.conv1d, torch.conv2d, torch.conv3d)[image.ndim - 3](image, filters)


def _projected(v: Tensor, radius: Tensor, grouped: bool) -> Tensor:
    if not grouped:
        return torch.where(v.abs() < radius, v, radius * v.detach().sign())
    largest = v.detach().abs().amax(1, keepdim=True)
    levelled = v / (largest + (largest == 0))
    length = (levelled.square().sum(1, keepdim=True) + (largest == 0)).sqrt()
    return torch.where(length * largest < radius, v, radius * levelled / length)


def dual_step_in_torch(
    point: Tensor, move: Tensor | None, dual: Tensor | None, radius: Tensor, filters: Tensor,
    next_filters: Tensor | None, eta: Tensor, relaxation: Tensor,
    boundary: str, grouped: bool, coarse: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """s⁺ = s + λ(P(s + ηL·point) − s) + ηL·move, and L′* s⁺ if there are next filters L′.

    s is the dual, and None stands for zero. P projects onto the radius: each entry, or if `grouped`
    the responses at each pixel together. A `coarse` radius has an entry for every 2 × 2 pixels.
    """
    eta, relaxation = (step.reshape(-1, *[1] * (point.ndim - 1)) for step in (eta, relaxation))
    s, radius = 0 if dual is None else dual, enlarged(radius, point.shape) if coarse else radius
    v = s + eta * _filtered(point, filters, boundary)
    stepped = s + relaxation * (_projected(v, radius, grouped) - s)
    if move is not None:
        stepped = stepped + eta * _filtered(move, filters, boundary)
    if next_filters is None:
        return stepped, point.new_empty(0)
    transposed = torch.func.vjp(lambda x: _filtered(x, next_filters, boundary), point.detach())[1]
    return stepped, transposed(stepped)[0]


def mean_squares(responses: Tensor) -> Tensor:
    return torch.nn.functional.avg_pool2d(squared(responses), 2, ceil_mode=True)


def energy_in_torch(image: Tensor, filters: Tensor, boundary: str) -> tuple[Tensor]:
    """The mean squared response in every 2 × 2 pixels."""
    return (mean_squares(_filtered(image, filters, boundary)),)


dual_step = eager_with_results(
    operators.dual_step, operators.dual_step_backward, dual_step_in_torch, 8, keeps_first=True
)
energy = eager_with_results(operators.energy, operators.energy_backward, energy_in_torch, 2)
