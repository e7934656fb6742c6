"""Extends an image beyond its borders, along one axis."""

import torch
from torch import Tensor

from .._support.checks import tracing
from .._support.sums import in_fixed_order


def extend(x: Tensor, axis: int, before: int, after: int, boundary: str) -> Tensor:
    """Padded as "circular", "reflect" or "replicate" has it, however short the axis is."""
    size = x.shape[axis]
    if tracing() or max(before, after) >= size:
        return x.index_select(axis, _sources(size, before, after, boundary, x))
    if boundary == "circular":
        ends = x.narrow(axis, size - before, before), x.narrow(axis, 0, after)
    elif boundary == "replicate":
        first, last = x.narrow(axis, 0, 1), x.narrow(axis, size - 1, 1)
        ends = first.repeat_interleave(before, axis), last.repeat_interleave(after, axis)
    else:
        ends = (
            x.narrow(axis, 1, before).flip(axis),
            x.narrow(axis, size - 1 - after, after).flip(axis),
        )
    return torch.cat([ends[0], x, ends[1]], axis)


def fold(padded: Tensor, axis: int, before: int, after: int, boundary: str) -> Tensor:
    """The adjoint of `extend`."""
    size = padded.shape[axis] - before - after
    if tracing() or max(before, after) >= size:
        shape, trailing = list(padded.shape), padded.ndim - 1 - axis % padded.ndim
        shape[axis] = size
        sources = _sources(size, before, after, boundary, padded).reshape(-1, *[1] * trailing)
        if in_fixed_order():  # the axis is short here
            points = torch.arange(size, device=padded.device).reshape(-1, *[1] * trailing)
            hits = sources[:, None] == points
            return torch.where(hits, padded.unsqueeze(-1 - trailing), 0).sum(-2 - trailing)
        return padded.new_zeros(shape).scatter_add(axis, sources.expand_as(padded), padded)
    head, middle, tail = padded.split([before, size, after], axis)
    x = middle.clone()
    if boundary == "circular":
        x.narrow(axis, size - before, before).add_(head)
        x.narrow(axis, 0, after).add_(tail)
    elif boundary == "replicate":
        x.narrow(axis, 0, 1).add_(head.sum(axis, keepdim=True))
        x.narrow(axis, size - 1, 1).add_(tail.sum(axis, keepdim=True))
    else:
        x.narrow(axis, 1, before).add_(head.flip(axis))
        x.narrow(axis, size - 1 - after, after).add_(tail.flip(axis))
    return x


def _sources(size: int, before: int, after: int, boundary: str, like: Tensor) -> Tensor:
    """For each place along the padded axis, the point that it reads."""
    places = torch.arange(size + before + after, device=like.device) - before
    if boundary == "circular":
        return places % size
    if boundary == "replicate":
        return places.clamp(0, size - 1)
    period = places.new_full((), 2).mul(size - 1).clamp_min(1)
    return torch.minimum(places % period, -places % period)
