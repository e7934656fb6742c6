"""From the arguments of a call to one y, one operator and one tensor of noise."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

from torch import Tensor

from .._support.checks import Scalar, floating, nonnegative, readable
from .._support.tensors import broadcastable, per_sample, tensor, widened
from ..linear import Identity, Linear, physics
from ..linear.base import Operator
from .noise import noise_in
from .physics import Joined, Paired, as_complex, is_paired, joined

Value = TypeVar("Value")


class Given(NamedTuple):
    """The noise has all of y's axes. If `paired`, the caller holds complex images as channels."""

    y: Tensor
    operator: Linear
    noise: Tensor
    paired: bool = False


def either(first: Value | None, second: Value | None, name: str, alias: str) -> Value | None:
    if first is not None and second is not None:
        raise TypeError(f"{alias} is another name for {name}; give only one of them.")
    return second if first is None else first


def is_noise(value: object, y: object) -> bool:
    """Any other tensor may be meant as a kernel, and one of zeros and ones as a mask."""
    if not isinstance(value, Tensor):
        return isinstance(value, float | int)
    if all(size == 1 for size in value.shape[1:]):
        return True
    if not (isinstance(y, Tensor) and value.is_floating_point() and value.ndim == y.ndim):
        return False
    if value.shape[-2:] != y.shape[-2:]:
        return False
    return not (
        readable(value) and value.any() and not value.all() and value.eq(value.bool()).all()
    )


def understood(parts: Sequence[tuple[object, object]], noise: Scalar | None) -> Given:
    """Of measurements, each with its operator."""
    each = [_one(y, cast(Operator | None, operator), noise) for y, operator in parts]
    if all(is_paired(part.operator, part.y) for part in each):
        each = [_paired(part) for part in each]
    if len(each) == 1:
        return each[0]
    return Given(
        joined([part.y for part in each]),
        Joined([part.operator for part in each], [part.y.shape[1:] for part in each]),
        joined([part.noise.expand(part.y.shape) for part in each]),
        each[0].paired,
    )


def _one(measured: object, operator: Operator | None, noise: Scalar | None) -> Given:
    y = widened(floating(measured, "y", allow_complex=True))
    if y.ndim < (3 if operator is None else 2):
        raise ValueError(
            f"y must be a batch, such as (batch, channels, height, width), not shape "
            f"{tuple(y.shape)}; add the missing axes with [None]."
        )
    A = physics.as_linear(
        physics.operator(Identity() if operator is None else operator, "operator")
    )
    noise = tensor(nonnegative(noise_in(y, A) if noise is None else noise, "noise"), y)
    if noise.ndim == 1 and noise.shape[0] == y.shape[0]:
        noise = per_sample(noise, y)
    broadcastable(noise, "noise", y)
    return Given(y, A, noise[(None,) * (y.ndim - noise.ndim)])


def _paired(given: Given) -> Given:
    noise = given.noise
    noise = 2**0.5 * noise if noise.shape[1] == 1 else as_complex(noise).abs()
    return Given(as_complex(given.y), Paired(given.operator), noise, True)
