"""Dtypes, devices and shapes: what every operator needs to treat its input as torch would."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .checks import Scalar, floating, tracing, warn
from .torch_internals import in_autocast

Result = TypeVar("Result")
Value = TypeVar("Value", Tensor, Scalar)

_REAL = {
    torch.complex32: torch.float16,
    torch.complex64: torch.float32,
    torch.complex128: torch.float64,
}
_WIDE = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def real_dtype(x: Tensor) -> torch.dtype:
    return _REAL.get(x.dtype, x.dtype)


def matched(value: Tensor, like: Tensor) -> Tensor:
    """`value` on the device and in the precision of `like`. It stays real, or complex."""
    if value.dtype == like.dtype and value.device == like.device:
        return value
    dtype = real_dtype(like)
    if value.is_complex():
        dtype = torch.complex128 if dtype == torch.float64 else torch.complex64
    if value.device == like.device:
        return value.to(dtype)
    # Apple's GPUs cannot copy to or from float64, and the backward pass copies the other way.
    narrows = real_dtype(value) == torch.float64
    return value.to(dtype).to(like.device) if narrows else value.to(like.device).to(dtype)


def tensor(value: Scalar, like: Tensor) -> Tensor:
    """A number or a tensor as a tensor, matched to `like`."""
    if isinstance(value, Tensor):
        return matched(value, like)
    return like.new_full((), value, dtype=real_dtype(like))


def float64_device(like: Tensor) -> torch.device:
    """Where to work in float64, which Apple's GPUs lack."""
    return torch.device("cpu") if like.device.type == "mps" else like.device


def in_float64(value: Scalar, like: Tensor) -> Tensor:
    """`value` in double precision, as near to `like` as that can be."""
    device = float64_device(like)
    if not isinstance(value, Tensor):
        return torch.full((), value, dtype=torch.float64, device=device)
    return value.to(device).to(torch.complex128 if value.is_complex() else torch.float64)


def broadcastable(
    value: Scalar, name: str, like: Tensor, shape: Sequence[int] | None = None
) -> Scalar:
    """`value` matched to `like`, and checked to broadcast to `shape` (by default, like's)."""
    if not isinstance(value, Tensor):
        return value
    if value.ndim:
        shape = like.shape if shape is None else shape
        pairs = zip(reversed(value.shape), reversed(shape))
        if value.ndim > len(shape) or any(have != want and have != 1 for have, want in pairs):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to "
                f"{tuple(shape)}; one value a sample needs trailing axes of size 1."
            )
    return matched(value, like)


def warn_if_ambiguous(value: Scalar | None, name: str, like: Tensor) -> None:
    """Warn of what looks like one value a sample, but broadcasts along another axis."""
    if tracing() or not isinstance(value, Tensor) or not 0 < value.ndim < like.ndim:
        return
    if 1 < value.shape[0] == like.shape[0] == value.numel() == like.shape[-value.ndim]:
        warn(
            f"{name} has shape {tuple(value.shape)}, so it varies along axis {-value.ndim} of "
            f"{tuple(like.shape)}, and not by sample. Give it all {like.ndim} axes to say which "
            "you mean."
        )


def per_sample(value: Value, like: Tensor) -> Value:
    """Shape one value a sample so that it broadcasts along the first axis of `like`."""
    if isinstance(value, Tensor) and value.ndim not in (0, like.ndim):
        return value.reshape(-1, *[1] * (like.ndim - 1))
    return value


def rows(x: Tensor) -> Tensor:
    """View a batch as a matrix, with a row for each sample."""
    return x.flatten(1) if x.ndim > 1 else x.reshape(-1, 1)


def real_rows(x: Tensor) -> Tensor:
    """Like `rows`, with two real columns for each complex entry."""
    return rows(torch.view_as_real(x.resolve_conj()) if x.is_complex() else x)


def plus(total: Tensor, step: Scalar, vector: Tensor, factor: float = 1) -> Tensor:
    """total + factor·step·vector, in one operation."""
    if isinstance(step, Tensor):
        return total.addcmul(step, vector, value=factor)
    return total.add(vector, alpha=factor * step)


def squared(x: Tensor) -> Tensor:
    """|x|², entry by entry."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def root(squares: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    zero = squares == 0
    return torch.where(zero, 0, torch.where(zero, 1, squares).sqrt())


def levelled(x: Tensor) -> tuple[Tensor, Tensor]:
    """x over its largest magnitude in float64, whose squares stay in range, and that magnitude."""
    x = in_float64(x, x)
    peak = torch.constant_pad_nd(x.detach().abs().flatten(), [0, 1]).nan_to_num(0, 0).max()
    return x / (peak + (peak == 0)), peak


def widened(x: Tensor) -> Tensor:
    """Half precision is too coarse to iterate in, or to keep the steps admissible."""
    return x if x.dtype in _WIDE else x.to(torch.complex64 if x.is_complex() else torch.float32)


def full_precision(function: Callable[..., Result], x: Tensor, name: str, *args: object) -> Result:
    """Call `function(x, *args)` with x in float32 or wider, and autocast off."""
    if not isinstance(x, Tensor) or x.dtype not in _WIDE:
        x = widened(floating(x, name, allow_complex=True))
    if in_autocast() and not x.is_meta:
        with torch.autocast(x.device.type, enabled=False):
            return function(x, *args)
    return function(x, *args)


def keeping_dtype(function: Callable[..., Tensor], x: Tensor, name: str, *args: object) -> Tensor:
    """Like `full_precision`, with the result in the precision of x."""
    return matched(full_precision(function, x, name, *args), x)
