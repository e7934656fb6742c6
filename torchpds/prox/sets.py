"""Projections: f is 0 on a convex set and infinite off it, so the step does not matter."""

import math

import torch
from torch import Tensor

from .._support.checks import Scalar, floating, require
from .._support.holder import register_value
from .._support.tensors import broadcastable, root, rows, squared, tensor
from .._support.weights import Weight, WeightProperty
from .base import Prox, total
from .elementwise import shrink


class ConvexSet(Prox):
    """A subclass writes the projection, as `resolve`."""

    def penalty(self, x: Tensor) -> Tensor:
        distance = rows(self.resolve(x, 1.0) - x).norm(dim=1)
        slack = math.sqrt(torch.finfo(x.dtype).eps) * (1 + rows(x).norm(dim=1))
        return torch.where(distance > slack, math.inf, 0 * distance)


class _Sized(ConvexSet):
    radius = WeightProperty("held_radius")

    def __init__(self, radius: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__()
        self.held_radius = Weight(radius, "radius", learn)


class Box(ConvexSet):
    """The set lower ≤ x ≤ upper. Either bound may be infinite."""

    separable = keeps_precision = True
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

    supports_complex = separable = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        radius = self.held_radius(v)
        return v - shrink(v, radius) if v.is_complex() else _clip(v, -radius, radius)


class L2Ball(_Sized):
    """The set ‖x‖₂ ≤ radius."""

    supports_complex = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        norm = root(total(squared(v)))
        radius = self.held_radius(norm)
        return v * torch.where(norm < radius, 1, radius / (norm + (norm == 0)))


class Simplex(_Sized):
    """The set x ≥ 0 with Σx = radius."""

    keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return _onto_simplex(v, self.held_radius(total(v)))


class L1Ball(_Sized):
    """The set ‖x‖₁ ≤ radius."""

    supports_complex = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        norm = total(v.abs())
        radius = self.held_radius(norm)
        return torch.where(norm < radius, v, v.sgn() * _onto_simplex(v.abs(), radius))


class HalfSpace(ConvexSet):
    """The set ⟨normal, x⟩ ≤ offset."""

    keeps_precision = True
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
