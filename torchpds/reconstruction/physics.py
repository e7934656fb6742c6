"""deepinv's conventions: two channels for a complex image, lists of measurements, noise models."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._support.checks import Scalar
from ..linear import Linear
from ..linear.physics import Physics, is_a


class Paired(Linear):
    """On complex tensors, an operator that holds their two parts along axis 1."""

    supports_complex = keeps_precision = True

    def __init__(self, operator: Linear) -> None:
        super().__init__()
        self.operator = operator

    def multiply(self, x: Tensor) -> Tensor:
        return as_complex(self.operator(as_channels(x)))

    def transpose(self, y: Tensor) -> Tensor:
        return as_complex(self.operator.adjoint(as_channels(y)))

    def least_squares(
        self, v: Tensor, target: Scalar, weight: Scalar, step: Scalar
    ) -> Tensor | None:
        assert isinstance(target, Tensor)
        x = self.operator.least_squares(as_channels(v), as_channels(target), weight, step)
        return None if x is None else as_complex(x)


class Joined(Linear):
    """The outputs of several operators, whose samples have those shapes, in one row a sample."""

    supports_complex = keeps_precision = True

    def __init__(self, operators: Sequence[Linear], shapes: Sequence[torch.Size]) -> None:
        super().__init__()
        self.members, self.shapes = nn.ModuleList(operators), shapes

    def multiply(self, x: Tensor) -> Tensor:
        return joined([A(x) for A in self.members])

    def transpose(self, y: Tensor) -> Tensor:
        parts = y.split([shape.numel() for shape in self.shapes], 1)
        first, *others = (
            A.adjoint(part.unflatten(1, shape))  # type: ignore[operator]
            for A, part, shape in zip(self.members, parts, self.shapes)
        )
        return sum(others, first)


def joined(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.flatten(1) for part in parts], 1)


def as_complex(x: Tensor) -> Tensor:
    return torch.complex(x[:, :1], x[:, 1:])


def as_channels(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], 1)


def is_paired(operator: Linear, y: Tensor) -> bool:
    """Whether it is an MRI physics, or is composed with one."""
    if not isinstance(operator, Physics) or y.is_complex() or y.shape[1] != 2:
        return False
    return any(is_a(part, "MRIMixin", "MRI", "MultiCoilMRI") for part in operator.modules())


def unstacked(y: object, physics: object) -> list[tuple[object, object]]:
    """Each measurement with its physics. There is one, unless the physics is a stack."""
    parts, members = getattr(y, "x", y), getattr(physics, "physics_list", None)
    if not isinstance(parts, list | tuple) or members is None:
        return [(y, physics)]
    if len(parts) != len(members):
        raise ValueError(
            f"y has {len(parts)} parts, but the stack has {len(members)} physics; give one each."
        )
    return [pair for part, member in zip(parts, members) for pair in unstacked(part, member)]


def noise_model(operator: Linear) -> object:
    physics = operator.physics if isinstance(operator, Physics) else None
    return getattr(physics, "noise_model", None)
