"""The isotropic penalty squares the duals, so a call runs in units in which they are about 1.

Dividing the image, or the objective, by a power of two changes no digit of the result.
"""

import torch
from torch import Tensor

from ..signals.layout import ETA
from .layout import Tensors

SAFE = 1e6  # a call on the CPU whose units lie within this factor of 1 runs as it is


def units_of(given: Tensors, backend: str) -> Tensors | None:
    """The unit of each input, for each image. A GPU is not asked whether it needs them."""
    lowest, highest = given.image.flatten(1).amin(1), given.image.flatten(1).amax(1)
    sizes = torch.stack([torch.maximum(-lowest, highest), given.steps[:, 0, ETA]])
    if backend == "numba" and sizes.log().nan_to_num(0, 0, 0).abs().max().exp() < SAFE:
        return None
    tiny = torch.finfo(sizes.dtype).tiny
    powers = sizes.log2().nan_to_num(0, 0, 0).floor().exp2().clamp(tiny, 1 / tiny)
    steps = torch.stack([1 / powers[1], torch.ones_like(lowest), powers[1]], 1)[:, None]
    image, objective = powers.reshape(2, -1, *[1] * (given.image.ndim - 1))
    return Tensors(image, objective, image * objective, steps, image)


def divided(given: Tensors, units: Tensors) -> Tensors:
    return Tensors(
        *((_compact(value) / unit).expand_as(value) for value, unit in zip(given, units))
    )


def restore_gradients(gradients: Tensors, units: Tensors) -> None:
    for gradient, unit in zip(gradients, units):
        if gradient.numel():
            gradient *= units.image.reshape(-1, *[1] * (unit.ndim - 1)) / unit


def _compact(value: Tensor) -> Tensor:
    """Without the copies that `expand` made."""
    return value[tuple(slice(None) if stride else slice(1) for stride in value.stride())]
