"""Input checks that also work under torch.compile, vmap and the meta device."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any, cast

import torch
from torch import Tensor

from ._torch_internals import (
    assert_on_device,
    has_values,
    in_autocast,
    in_forward_mode,
    in_func_transform,
    unwrapped,
)

Scalar = float | Tensor


def require(holds: Tensor, message: str, detail: Callable[[], str] | None = None) -> None:
    """Raise ValueError unless `holds` is true everywhere. `detail` may read tensor values."""
    if torch.compiler.is_compiling():
        if not in_func_transform():
            assert_on_device(holds.all(), message)
        return
    plain = unwrapped(holds)
    if has_values(plain) and not plain.all():
        raise ValueError(f"{message} {detail()}" if detail and plain is holds else message)


def floating(x: object, name: str) -> Tensor:
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(x).__name__}; convert it with torch.as_tensor."
        )
    if not x.is_floating_point():
        raise TypeError(
            f"{name} must be real floating point, not {x.dtype}; convert it with .float()."
        )
    return x


def real(value: object, name: str) -> Scalar:
    """A number as a float, or a real tensor as it is."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, not {value.dtype}; take its .real or .abs().")
        return value
    if not isinstance(value, float | int | Real):
        raise TypeError(
            f"{name} must be a real number or a tensor, not {type(value).__name__}; "
            "convert it with torch.as_tensor."
        )
    return float(value)


def nonnegative(value: object, name: str) -> Scalar:
    """Refuse negative and infinite entries. A NaN in a tensor passes, to show in its sample."""
    checked = real(value, name)
    message = f"{name} must be finite and nonnegative; if you compute it, end with a softplus."
    if isinstance(checked, Tensor):
        require(~((checked < 0) | (checked == math.inf)), message)
    elif not 0 <= checked < math.inf:
        raise ValueError(f"{message} Got {checked}.")
    return checked


def count(value: object, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def one_of(value: str, name: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def broadcastable(
    value: Scalar, name: str, like: Tensor, shape: Sequence[int] | None = None
) -> Scalar:
    """`value` in the dtype of `like`, checked to broadcast to `shape` (by default, like's)."""
    if not isinstance(value, Tensor):
        return value
    if value.ndim:
        shape = like.shape if shape is None else shape
        pairs = zip(reversed(value.shape), reversed(shape))
        if value.ndim > len(shape) or any(have != 1 and have != want for have, want in pairs):
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, which does not broadcast to "
                f"{tuple(shape)}; one value a sample needs trailing axes of size 1."
            )
    return value if value.dtype == like.dtype and value.device == like.device else value.to(like)


def tensor(value: Scalar, like: Tensor) -> Tensor:
    return value.to(like) if isinstance(value, Tensor) else like.new_full((), value)


def per_sample(value: Scalar, like: Tensor) -> Any:
    """Shape one value a sample so that it broadcasts along the first axis of `like`."""
    if isinstance(value, Tensor) and value.ndim not in (0, like.ndim):
        return value.reshape(-1, *[1] * (like.ndim - 1))
    return value


def rows(x: Tensor) -> Tensor:
    """View a batch as a matrix, with a row for each sample."""
    return x.flatten(1) if x.ndim > 1 else x.reshape(-1, 1)


def widened(x: Tensor) -> Tensor:
    """Half precision is too coarse to iterate in, or to keep the steps admissible."""
    return x if x.dtype in (torch.float32, torch.float64) else x.float()


def full_precision(function: Callable[..., Any], x: Tensor, name: str, *args: Any) -> Any:
    """Call `function(x, *args)` with x in float32 or wider, and autocast off."""
    x = widened(floating(x, name))
    if in_autocast() and not x.is_meta:
        with torch.autocast(x.device.type, enabled=False):
            return function(x, *args)
    return function(x, *args)


def keeping_dtype(function: Callable[..., Tensor], x: Tensor, name: str, *args: Any) -> Tensor:
    """Like `full_precision`, with the result in the dtype of x."""
    result = cast(Tensor, full_precision(function, x, name, *args))
    return result if result.dtype == x.dtype else result.to(x.dtype)


def transformed() -> bool:
    """Whether torch.func or forward-mode differentiation is at work, which hide requires_grad."""
    return in_func_transform() or in_forward_mode()
