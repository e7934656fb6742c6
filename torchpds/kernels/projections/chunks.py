"""The projections in PyTorch, a few views at a time."""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from .geometry import Geometry

POINTS = 2**22  # on the rays of one chunk, over all images, unless one view has more
MARGIN = 2  # pixels of zeros, in which all points past the image come to lie


def project(x: Tensor, geometry: Geometry, transposed: bool) -> Tensor:
    """Of a stack of images, or of sinograms if `transposed`."""
    side = geometry.size + 2 * MARGIN
    if transposed:
        padded = x.new_zeros(len(x), side * side)
        for views, pixels, weights in _corners(geometry, x):
            padded.index_add_(1, pixels.flatten(), (x[:, views, :, None] * weights).flatten(1))
        return padded.view(-1, side, side)[:, MARGIN:-MARGIN, MARGIN:-MARGIN].contiguous()
    padded = functional.pad(x, [MARGIN] * 4).flatten(1)
    sinograms = x.new_zeros(len(x), *geometry.output_shape(False))
    for views, pixels, weights in _corners(geometry, x):
        sinograms[:, views] += (padded[:, pixels] * weights).sum(-1)
    return sinograms


@functools.lru_cache(maxsize=256)  # a copy to a GPU would wait, and cannot be captured in a graph
def _directions(geometry: Geometry, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.from_numpy(geometry.directions()).to(dtype).to(device)


def _corners(geometry: Geometry, like: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For each chunk, four times: the pixel at one corner of every point's cell, and its weight.

    Both are (views, detectors, points of a ray), and the pixels are those of the padded image.
    """
    angles, size, detectors, centre = geometry
    origin, side, device = size // 2, size + 2 * MARGIN, like.device
    reach = math.ceil(2**0.5 * (origin + 1))
    u = (torch.arange(detectors, dtype=like.dtype, device=device) - centre)[:, None]
    v = torch.arange(-reach, reach + 1, dtype=like.dtype, device=device)
    directions = _directions(geometry._replace(angles=tuple(angles)), like.dtype, device)
    count = max(POINTS // (len(like) * detectors * len(v)), 1)
    for first in range(0, len(angles), count):
        views = slice(first, first + count)
        cos, sin = directions[views].T[..., None, None]
        x, y = (
            p.clamp(-origin - MARGIN, size - origin) for p in (u * cos + v * sin, v * cos - u * sin)
        )
        column, row = x.floor(), y.floor()
        right, down = x - column, y - row
        pixels = row.long() * side + column.long() + (origin + MARGIN) * (side + 1)
        for below, vertical in enumerate((1 - down, down)):
            for beside, horizontal in enumerate((1 - right, right)):
                yield views, pixels + (below * side + beside), vertical * horizontal
