"""Input checks that also work under torch.compile, vmap, CUDA graphs and the meta device."""

import inspect
import math
import sys
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral, Real

import torch
from torch import Tensor

from .torch_internals import (
    assert_on_device,
    constant_when_compiled,
    has_values,
    in_forward_mode,
    in_func_transform,
    in_vmap,
    unwrapped,
)

Scalar = float | Tensor
UNROLL_INSTEAD = 'use UnrolledPDS with gradient="unrolled" or "checkpoint"'


class ConvergenceWarning(RuntimeWarning):
    """A result, or its gradient, is not as accurate as was asked for."""


def require(
    holds: Tensor,
    message: str,
    detail: Callable[[], str] | None = None,
    error: type[Exception] = ValueError,
) -> None:
    """Raise unless `holds` is true everywhere. `detail` may read tensor values.

    In a GPU's graph it checks nothing, since an assertion there ruins the CUDA context. So where a
    value depends on the condition, use `guarded`.
    """
    if torch.compiler.is_compiling() or capturing(holds):
        if holds.is_cpu and not in_func_transform() and not exporting_to_onnx():
            assert_on_device(holds.all(), message)
        return
    plain = unwrapped(holds)
    if has_values(plain) and not plain.all():
        raise error(f"{message} {detail()}" if detail and plain is holds else message)


def first_failure(holds: Tensor, what: str = "sample") -> str:
    """A sentence that names the first few rows in which something is false."""
    failed = (~holds).reshape(len(holds), -1).any(1).nonzero()[:, 0].tolist()
    names = ", ".join(map(str, failed[:5])) + f", and {len(failed) - 5} more" * (len(failed) > 5)
    return f"This concerns {what} {names}."


def can_raise(like: Tensor) -> bool:
    """Whether `require` checks a condition on this tensor's device."""
    return like.is_cpu or not (torch.compiler.is_compiling() or capturing(like))


def guarded(
    value: Tensor, holds: Tensor, message: str, detail: Callable[[], str] | None = None
) -> Tensor:
    """The value, after `require`. In a GPU's graph, which cannot raise, a bad one becomes NaN."""
    require(holds, message, detail)
    if can_raise(holds):
        return value
    return torch.where(holds if holds.shape == value.shape else holds.all(), value, math.nan)


def floating(x: object, name: str, allow_complex: bool = False, user: object = None) -> Tensor:
    """`user` is the module that needs x, which an error then names."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"{name} must be a tensor, not {type(x).__name__}; convert it with torch.as_tensor."
        )
    if x.is_floating_point() or (allow_complex and x.is_complex()):
        return x
    remedy = "convert it with .float()"
    if x.is_complex():
        remedy = "treat its two parts as real numbers with torch.view_as_real"
        if user is not None:
            remedy = f"{type(user).__name__} is not defined for complex numbers, so {remedy}"
    kind = "real or complex" if allow_complex else "real"
    raise TypeError(f"{name} must be {kind} floating point, not {x.dtype}; {remedy}.")


def operand(x: object, name: str, module: torch.nn.Module) -> Tensor:
    """x, if it is a tensor that the module is defined for."""
    return floating(x, name, bool(module.supports_complex), module)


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
        if checked.is_cpu and readable(checked) and checked.numel() > 1000:  # in one pass
            least, most = checked.detach().aminmax()
            if least >= 0 and most < math.inf:
                return checked
        return guarded(checked, ~((checked < 0) | (checked == math.inf)), message)
    if not 0 <= checked < math.inf:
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


def transformed() -> bool:
    """Whether torch.func or forward-mode differentiation is at work, which hide requires_grad."""
    return in_func_transform() or in_forward_mode()


def tracing() -> bool:
    """Whether a graph is being recorded, in which sizes may be symbols."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def capturing(x: Tensor) -> bool:
    """Whether a CUDA graph is being captured, which forbids waiting for the device."""
    return x.is_cuda and torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def readable(x: Tensor) -> bool:
    """Whether Python may branch on the tensor's values."""
    return not (tracing() or transformed() or not has_values(x) or capturing(x))


@constant_when_compiled
def exporting_to_onnx() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def refuse_onnx(what: str, reason: str) -> None:
    if exporting_to_onnx():
        raise NotImplementedError(f"{what} cannot be exported to ONNX, as {reason}.")


def refuse_tracing(what: str, remedy: str = UNROLL_INSTEAD) -> None:
    """A loop whose length depends on values cannot be traced. Without fullgraph it runs eagerly."""
    if tracing():
        raise NotImplementedError(
            f"{what} loops until its values converge, so it cannot be traced; {remedy}."
        )
    if in_vmap():
        raise NotImplementedError(f"{what} does not support vmap; use the batch axis, or {remedy}.")


def warn(message: str) -> None:
    """Warn of a likely mistake, unless a graph is being recorded, which a warning would break."""
    if not tracing():
        level, frame = 1, inspect.currentframe()
        while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("torch", "torchpds"):
            level, frame = level + 1, frame.f_back  # so that it points at the user's own line
        warnings.warn(message, stacklevel=level)
