"""Euclidean lengths of groups of entries, right for numbers of any size.

A square leaves the range of a float long before the number does, and the derivatives of a length
divide by its powers. So each group is first divided by its largest entry, as a constant.
A group runs along the axes `dims`. With no axes, each entry is a group, which suits complex ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import real_dtype, root, squared, tensor


class _Split(NamedTuple):
    """Groups divided by their largest entries. `outside` is 1 where one reaches the radius."""

    levelled: Tensor
    inverse_length: Tensor  # of `levelled`
    outside: Tensor


def sample_axes(x: Tensor) -> tuple[int, ...]:
    return tuple(range(1, x.ndim))


def checked_axes(dims: tuple[int, ...], x: Tensor) -> tuple[int, ...]:
    if not dims or not all(0 < abs(axis) < x.ndim for axis in dims):
        raise ValueError(
            f"dim={dims} must name axes of shape {tuple(x.shape)} other than the batch's."
        )
    return dims


def group_shape(x: Tensor, dims: Sequence[int]) -> list[int]:
    axes = [axis % x.ndim for axis in dims]
    return [1 if axis in axes else size for axis, size in enumerate(x.shape)]


def group_size(x: Tensor, dims: Sequence[int]) -> Tensor:
    return tensor(1.0, x) * math.prod([x.shape[axis] for axis in dims])


def length(x: Tensor, dims: Sequence[int]) -> Tensor:
    unit = inverse_peak(x, dims)
    return root(_summed(squared(x * unit), dims)) / unit


def direction(x: Tensor, dims: Sequence[int]) -> Tensor:
    """Each group over its length, or 0."""
    levelled, inverse_length, _ = _split(x, tensor(0.0, x), dims)
    return levelled * inverse_length


def shrink_length(v: Tensor, threshold: Scalar, dims: Sequence[int]) -> Tensor:
    """Each group, shorter by the threshold. A kink counts as outside."""
    threshold = tensor(threshold, v)
    levelled, inverse_length, outside = _split(v, threshold, dims)
    return torch.addcmul(v * outside, levelled, threshold * inverse_length * outside, value=-1)


def clip_length(v: Tensor, radius: Scalar, dims: Sequence[int]) -> Tensor:
    """Each group, no longer than the radius."""
    radius = tensor(radius, v)
    levelled, inverse_length, outside = _split(v, radius, dims)
    return torch.addcmul(v * (1 - outside), levelled, radius * inverse_length * outside)


def inverse_peak(x: Tensor, dims: Sequence[int], least: Tensor | None = None) -> Tensor:
    """One over each group's largest entry, or over `least` if that is larger, as a constant."""
    fixed, tiny = x.detach(), torch.finfo(real_dtype(x)).tiny
    size = torch.maximum(fixed.real.abs(), fixed.imag.abs()) if x.is_complex() else fixed.abs()
    if dims:
        size = size.amax(tuple(dims), keepdim=True) if x.numel() else _summed(size, dims)
    if least is not None:
        size = torch.maximum(size, least.detach())
    # A group of zeros is left as it is. The sign is 1 for the others.
    return (size.clamp(tiny, 1 / tiny) + (1 - size.sign())).reciprocal()


def _split(v: Tensor, radius: Tensor, dims: Sequence[int]) -> _Split:
    unit = inverse_peak(v, dims, radius)
    levelled = v * unit
    squares = _summed(squared(levelled), dims)
    # Masks of floats are several times faster than masks of bools.
    outside = ((squares.detach() - (radius.detach() * unit).square()).sign() + 1).clamp_max(1)
    unused = 1 - outside * squares.detach().sign()
    return _Split(levelled, (squares + unused).rsqrt(), outside)


def _summed(x: Tensor, dims: Sequence[int]) -> Tensor:
    return x.sum(tuple(dims), keepdim=True) if dims else x
