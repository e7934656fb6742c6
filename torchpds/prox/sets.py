"""Projections: f is 0 on a convex set and infinite off it, so the step does not matter."""

import math
from importlib import import_module

import torch
from torch import Tensor

from .._checks import Scalar, floating, require
from .._holder import register_value
from .._tensors import broadcastable, root, rows, squared, tensor
from .._weights import Weight
from .base import Prox, total
from .elementwise import shrink


class _Set(Prox):
    def penalty(self, x: Tensor) -> Tensor:
        distance = rows(self.resolve(x, 1.0) - x).norm(dim=1)
        slack = math.sqrt(torch.finfo(x.dtype).eps) * (1 + rows(x).norm(dim=1))
        return torch.where(distance > slack, math.inf, 0 * distance)


class _Sized(_Set):
    def __init__(self, radius: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__()
        self.radius = Weight(radius, "radius", learn)


class Box(_Set):
    """The set lower ≤ x ≤ upper. Either bound may be infinite."""

    separable = True
    lower: Scalar
    upper: Scalar

    def __init__(self, lower: Scalar = -math.inf, upper: Scalar = math.inf) -> None:
        super().__init__()
        register_value(self, "lower", lower)
        register_value(self, "upper", upper)
        crossed, message = self.lower > self.upper, "lower must not exceed upper; swap them."
        if isinstance(crossed, Tensor):
            require(~crossed, message)
        elif crossed:
            raise ValueError(message)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return _clip(
            v, broadcastable(self.lower, "lower", v), broadcastable(self.upper, "upper", v)
        )


class Nonnegative(Box):
    """The set x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0)


class LinfBall(_Sized):
    """The set |x| ≤ radius, entry by entry."""

    supports_complex = separable = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        radius = self.radius(v)
        return v - shrink(v, radius) if v.is_complex() else _clip(v, -radius, radius)


class L2Ball(_Sized):
    """The set ‖x‖₂ ≤ radius."""

    supports_complex = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        norm = root(total(squared(v)))
        radius = self.radius(norm)
        return v * torch.where(norm < radius, 1, radius / (norm + (norm == 0)))


class Simplex(_Sized):
    """The set x ≥ 0 with Σx = radius."""

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return _onto_simplex(v, self.radius(total(v)))


class L1Ball(_Sized):
    """The set ‖x‖₁ ≤ radius."""

    supports_complex = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        norm = total(v.abs())
        radius = self.radius(norm)
        return torch.where(norm < radius, v, v.sgn() * _onto_simplex(v.abs(), radius))


class HalfSpace(_Set):
    """The set ⟨normal, x⟩ ≤ offset."""

    normal: Tensor
    offset: Scalar

    def __init__(self, normal: Tensor, offset: Scalar = 0.0) -> None:
        super().__init__()
        register_value(self, "normal", floating(normal, "normal"))
        register_value(self, "offset", offset)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        normal = tensor(broadcastable(self.normal, "normal", v), v).expand_as(v)
        product, squares = total(normal * v), total(normal.square())
        excess = (product - broadcastable(self.offset, "offset", product)).relu()
        return v - excess / (squares + (squares == 0)) * normal


def _clip(v: Tensor, lower: Scalar, upper: Scalar) -> Tensor:
    """Unlike clamp, it has the right gradients where the bounds meet."""
    clipped = torch.where(v < lower, lower, torch.where(v >= upper, upper, v))
    return clipped + 0 * v.detach().clamp(tensor(lower, v), tensor(upper, v)).detach().tanh()


def _onto_simplex(v: Tensor, radius: Scalar) -> Tensor:
    # Sorting finds the support; the level is then recomputed from it, so ties share gradients.
    ordered = rows(v.detach()).sort(descending=True).values
    ranks = torch.arange(1, ordered.shape[1] + 1, device=v.device)
    levels = (ordered.cumsum(1) - tensor(radius, v).detach().reshape(-1, 1)) / ranks
    level = levels.amax(1).minimum(ordered[:, 0]).reshape(-1, *[1] * (v.ndim - 1))
    support = (v >= level).to(v.dtype)
    projected = support * (v - (total(support * v) - radius) / total(support))
    return projected - projected.detach().clamp_max(0)


def __getattr__(name: str) -> type:
    """Pickles of release 0.1.0 look for Affine here."""
    if name != "Affine":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(".affine", __package__).Affine
