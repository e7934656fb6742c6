"""Projections: f is 0 on a convex set and infinite off it, so the step does not matter."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, first_failure, floating, guarded, real, tracing, transformed
from .._support.holder import register_value
from .._support.tensors import broadcastable, in_float64, matched, per_sample, rows, tensor
from .._support.weights import Weight, WeightProperty
from .base import Prox, Units, total
from .elementwise import magnitude
from .lengths import (
    checked_axes,
    clip_length,
    direction,
    group_shape,
    group_size,
    inverse_peak,
    length,
    sample_axes,
)


class ConvexSet(Prox):
    """A subclass writes the projection, as `resolve`."""

    def penalty(self, x: Tensor) -> Tensor:
        # Each entry may miss by what rounding explains, which is less if entries do not interact.
        nearest, eps = self.resolve(x, 1.0), torch.finfo(x.dtype).eps
        distance, size = rows(nearest - x).abs(), rows(nearest).abs()
        if self.separable:
            slack = math.sqrt(eps) * size + 4 * (eps * size).mean(1, keepdim=True)
        else:
            slack = math.sqrt(eps) * nn.functional.pad(size, (0, 1)).amax(1, keepdim=True)
        return torch.where(distance > slack, math.inf, 0 * distance)

    def units(self, x: Tensor) -> Units:
        return Units(distance=x - self.resolve(x, 1.0))


class _Sized(ConvexSet):
    """A set for each group of entries along the axes `dim`. By default a sample is one group."""

    radius = WeightProperty("held_radius")
    dim: tuple[int, ...] | None = None

    def __init__(
        self, radius: Scalar = 1.0, learn: bool = False, dim: int | Sequence[int] | None = None
    ) -> None:
        super().__init__()
        self.held_radius = Weight(radius, "radius", learn)
        self.dim = dim if dim is None else (dim,) if isinstance(dim, int) else tuple(dim)

    def extra_repr(self) -> str:
        return "" if self.dim is None else f"dim={self.dim}"

    def units(self, x: Tensor) -> Units:
        spread = 1 if self.separable else group_size(x, _axes(self, x))
        return Units(distance=(x - self.resolve(x, 1.0)).abs() + self.held_radius(x) / spread)


class Box(ConvexSet):
    """The set lower ≤ x ≤ upper. Either bound may be infinite."""

    separable = keeps_precision = True
    lower: Scalar
    upper: Scalar

    def __init__(self, lower: Scalar = -math.inf, upper: Scalar = math.inf) -> None:
        super().__init__()
        lower, upper = real(lower, "lower"), real(upper, "upper")
        crossed, message = lower > upper, "lower must not exceed upper; swap them."
        if isinstance(crossed, Tensor):
            ordered = ~crossed
            detail = (lambda: first_failure(ordered)) if ordered.ndim > 1 else None
            if isinstance(lower, Tensor):
                lower = guarded(lower, ordered, message, detail)
            else:
                upper = guarded(torch.as_tensor(upper), ordered, message, detail)
        elif crossed:
            raise ValueError(message)
        register_value(self, "lower", lower)
        register_value(self, "upper", upper)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return _clip(
            v, broadcastable(self.lower, "lower", v), broadcastable(self.upper, "upper", v)
        )

    def units(self, x: Tensor) -> Units:
        # A bound that x meets already may lie anywhere, so it counts for little.
        lower, upper = (tensor(bound, x).nan_to_num(0, 0, 0) for bound in (self.lower, self.upper))
        return Units(distance=(x - self.resolve(x, 1.0)).abs() + 1e-3 * (lower.abs() + upper.abs()))


class Nonnegative(Box):
    """The set x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(0.0)


class LinfBall(_Sized):
    """The set |x| ≤ radius, entry by entry, so `dim` makes no difference."""

    supports_complex = separable = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        radius = self.held_radius(v)
        return clip_length(v, radius, ()) if v.is_complex() else _clip(v, -radius, radius)


class L2Ball(_Sized):
    """The set ‖x‖₂ ≤ radius, for each sample, or for each group along the axes `dim`."""

    supports_complex = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return clip_length(v, _radius(self, v), _axes(self, v))

    def groups(self, x: Tensor) -> tuple[int, ...]:
        return _axes(self, x)


class Simplex(_Sized):
    """The set x ≥ 0 with Σx = radius, over each sample, or along the axes `dim`.

    An entry of −inf, such as a masked logit, gets 0.
    """

    keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return _onto_simplices(v, _radius(self, v), _axes(self, v))

    def groups(self, x: Tensor) -> tuple[int, ...]:
        return _axes(self, x)


class L1Ball(_Sized):
    """The set ‖x‖₁ ≤ radius, for each sample, or for each group along the axes `dim`."""

    supports_complex = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        radius, dims = _radius(self, v), _axes(self, v)
        sizes = magnitude(v) if v.is_complex() else v.abs()
        kept = _onto_simplices(sizes, radius, dims)
        inside = (sizes.sum(dims, keepdim=True) if dims else sizes) < radius
        if not v.is_complex():
            return torch.where(inside, v, v.sign() * kept)
        return torch.where(inside, v, kept * direction(v * ((kept > 0) & ~inside), ()))

    def groups(self, x: Tensor) -> tuple[int, ...]:
        return _axes(self, x)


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
        unit = inverse_peak(normal, sample_axes(v))
        normal = unit * normal
        product, squares = total(normal * v), total(normal.square())
        excess = (product - unit * broadcastable(self.offset, "offset", product)).relu()
        return v - excess / (squares + (squares == 0)) * normal


class SecondOrderCone(ConvexSet):
    """The set ‖v[1:]‖₂ ≤ v[0], along the last axis."""

    keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        dims, x = checked_axes((-1,), v), in_float64(v, v)  # where no derivative underflows
        height, rest = x[..., :1], x[..., 1:]
        height = (height + (length(rest, dims) / 2 - height / 2).relu()).relu()
        return matched(torch.cat([height, clip_length(rest, height, dims)], -1), v)

    def groups(self, x: Tensor) -> tuple[int, ...]:
        return checked_axes((-1,), x)


def _axes(ball: _Sized, x: Tensor) -> tuple[int, ...]:
    return sample_axes(x) if ball.dim is None else checked_axes(ball.dim, x)


def _radius(ball: _Sized, v: Tensor) -> Scalar:
    return ball.held_radius(v, group_shape(v, _axes(ball, v)))


def _clip(v: Tensor, lower: Scalar, upper: Scalar) -> Tensor:
    """Unlike clamp, it has the right gradients where the bounds meet."""
    tracked = any(isinstance(u, Tensor) and u.requires_grad for u in (v, lower, upper))
    if not (tracked and torch.is_grad_enabled()) and not transformed() and not tracing():
        return v.clamp(tensor(lower, v), tensor(upper, v))
    clipped = torch.where(v < lower, lower, torch.where(v >= upper, upper, v))
    return clipped + 0 * v.detach().clamp(tensor(lower, v), tensor(upper, v)).detach().tanh()


def _onto_simplices(v: Tensor, radius: Scalar, dims: Sequence[int]) -> Tensor:
    if len(dims) == v.ndim - 1:
        return _onto_simplex(v, radius)
    last = list(range(-len(dims), 0))
    moved, radii = (
        u.movedim(list(dims), last) for u in (v, tensor(radius, v).expand(group_shape(v, dims)))
    )
    table = moved.flatten(-len(dims)).flatten(0, -2)
    return _onto_simplex(table, radii.reshape(-1, 1)).reshape(moved.shape).movedim(last, list(dims))


def _onto_simplex(v: Tensor, radius: Scalar) -> Tensor:
    # A shift changes nothing, and only entries within the radius of the largest can count.
    limit, radius = torch.finfo(v.dtype).max, tensor(radius, v)
    v = v.clamp(-limit, limit)
    below = v - per_sample(rows(v.detach()).amax(1), v)
    reach = radius.detach().reshape(-1, 1)
    ordered = rows(below.detach()).sort(descending=True).values.maximum(-reach)
    # Sorting finds the support; the level is then recomputed from it, so ties share gradients.
    ranks = torch.arange(1, ordered.shape[1] + 1, device=v.device)
    cut = per_sample(((ordered.cumsum(1) - reach) / ranks).amax(1).clamp_max(0), v)
    support = (below >= cut).to(v.dtype)
    below = torch.where(below < cut, 0, below)
    projected = support * (below - (total(below) - radius) / total(support))
    return projected - projected.detach().clamp_max(0)
