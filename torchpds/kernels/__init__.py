"""Numba and Triton kernels, behind torch.library operators. Both compilers load on first use."""

import math

from torch import Tensor

from .._checks import Scalar


def as_rows(value: Scalar, signal: Tensor) -> Tensor:
    """What broadcasts to a batch of signals, as a matrix with one row or one for each signal."""
    if not isinstance(value, Tensor):
        return signal.new_full((1, 1), value)
    if value.ndim == 2 and signal.ndim == 2:
        return value
    width = value.shape[-1] if value.ndim else 1
    if all(size == 1 for size in value.shape[:-1]):
        return value.reshape(1, width)
    return value.expand(*signal.shape[:-1], width).reshape(math.prod(signal.shape[:-1]), width)
