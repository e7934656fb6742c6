"""From the arguments of a call to one y, one operator and one tensor of noise."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar, cast

from torch import Tensor

from .._support.checks import Scalar, floating, nonnegative, readable
from .._support.tensors import tensor, widened
from ..linear import Compose, Diagonal, Identity, Linear, physics
from ..linear.base import Operator
from ..noise.models import Correlated, Photons, shaped
from .noise import noise_in, warn_if_root_of
from .physics import Joined, Paired, as_complex, is_paired, joined, noise_model

Noise = Scalar | Photons | Correlated
Value = TypeVar("Value")


class Given(NamedTuple):
    """A tensor of noise has all of y's axes.

    Attributes:
        paired: whether the caller holds complex images as channels.
        members: the samples that have this kind of noise, if others may not.
    """

    y: Tensor
    operator: Linear
    noise: Tensor | Photons | Correlated
    paired: bool = False
    members: Tensor | None = None


def either(first: Value | None, second: Value | None, name: str, alias: str) -> Value | None:
    if first is not None and second is not None:
        raise TypeError(f"{alias} is another name for {name}; give only one of them.")
    return second if first is None else first


def is_noise(value: object, y: object) -> bool:
    """Any other tensor may be meant as a kernel, and one of zeros and ones as a mask."""
    if not isinstance(value, Tensor):
        return isinstance(value, float | int | Photons | Correlated)
    if all(size == 1 for size in value.shape[1:]):
        return True
    if not (isinstance(y, Tensor) and value.is_floating_point() and value.ndim == y.ndim):
        return False
    if value.shape[-2:] != y.shape[-2:]:
        return False
    return not (
        readable(value) and value.any() and not value.all() and value.eq(value.bool()).all()
    )


def understood(parts: Sequence[tuple[object, object]], noise: Noise | None) -> list[Given]:
    """Of measurements, each with its operator. There is one for each kind of noise in the batch."""
    pairs = [_checked(y, cast(Operator | None, operator)) for y, operator in parts]
    paired = all(is_paired(A, y) for y, A in pairs)
    if len(pairs) == 1 and not paired:
        return _with_noise(*pairs[0], noise, False)
    if isinstance(noise, Photons | Correlated):
        raise ValueError(
            f"{type(noise).__name__} noise needs one operator, and no stack or pair of channels; "
            "join the operators, or give a complex y."
        )
    each = [_with_noise(y, A, noise, True)[0] for y, A in pairs]
    each = [_paired(part) for part in each] if paired else each
    if len(each) == 1:
        return each
    y, noise = (
        joined([p.y for p in each]),
        joined([cast(Tensor, p.noise).expand(p.y.shape) for p in each]),
    )
    operator = Joined([part.operator for part in each], [part.y.shape[1:] for part in each])
    return [Given(y, operator, noise, paired)]


def _checked(measured: object, operator: Operator | None) -> tuple[Tensor, Linear]:
    y = widened(floating(measured, "y", allow_complex=True))
    if y.ndim < (3 if operator is None else 2):
        raise ValueError(
            f"y must be a batch, such as (batch, channels, height, width), not shape "
            f"{tuple(y.shape)}; add the missing axes with [None]."
        )
    given = Identity() if operator is None else operator
    return y, physics.as_linear(physics.operator(given, "operator"))


def _with_noise(y: Tensor, A: Linear, noise: Noise | None, white: bool) -> list[Given]:
    given, model = [], noise_model(A)
    for members, own in noise_in(y, A, white) if noise is None else [(None, noise)]:
        if not isinstance(own, Photons | Correlated):
            own = shaped(nonnegative(own, "noise"), "noise", y)
            warn_if_root_of(y, own)
        elif isinstance(own, Photons) and y.is_complex():
            raise TypeError("Photons are counted, so y must be real; take its .abs().square().")
        elif noise is None and not getattr(model, "normalize", True):  # y counts A x / gain
            A = Compose(Diagonal(1 / tensor(model.gain, y)), A)  # type: ignore[attr-defined]
        given.append(Given(y, A, own, False, members))
    return given


def _paired(given: Given) -> Given:
    noise = cast(Tensor, given.noise)
    noise = 2**0.5 * noise if noise.shape[1] == 1 else as_complex(noise).abs()
    return Given(as_complex(given.y), Paired(given.operator), noise, True)
