"""Penalties that act on each entry alone."""

import operator

import torch
from torch import Tensor

from .._support.checks import Scalar, tracing, transformed
from .._support.holder import register_value
from .._support.once import once
from .._support.tensors import broadcastable, squared, tensor
from .._support.weights import Weight, WeightProperty
from .base import Ball, Prox, Units, Weighted
from .lengths import clip_length, length, shrink_length


def shrink(v: Tensor, threshold: Scalar) -> Tensor:
    """Soft thresholding. A kink counts as outside, so a threshold of 0 has derivative 1 in v."""
    if v.is_complex():
        return shrink_length(v, threshold, ())
    fixed, threshold = v.detach(), tensor(threshold, v)
    # A mask of floats is several times faster than one of bools, but vmap has no rule for it.
    compare = Tensor.ge if transformed() or tracing() else Tensor.ge_
    outside = compare(fixed.abs(), threshold.detach())
    return torch.addcmul(v, threshold, fixed.sign().neg_()) * outside


def magnitude(x: Tensor) -> Tensor:
    return length(x, ()) if x.is_complex() else x.abs()


def clip_magnitude(x: Tensor, limit: Scalar) -> Tensor:
    """x, with its magnitude at most the limit. That is the slope of Huber's function."""
    if x.is_complex():
        return clip_length(x, limit, ())
    return torch.where(x.abs() >= limit, limit * x.sign(), x)


def huber(x: Tensor, delta: Scalar) -> Tensor:
    slope = clip_magnitude(x, delta)
    return (slope.conj() * (x - slope / 2)).real


class L1(Weighted):
    """f(x) = Σ weight·|x|."""

    supports_complex = separable = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink(v, once(self, operator.mul, step, self.strength(v)))

    def penalty(self, x: Tensor) -> Tensor:
        return self.strength(x) * magnitude(x)

    def units(self, x: Tensor) -> Units:
        return Units(slope=self.strength(x))

    def dual_ball(self, x: Tensor) -> Ball:
        return Ball(self.strength(x))


class SquaredL2(Weighted):
    """f(x) = ½ Σ weight·x²."""

    supports_complex = separable = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return v / (1 + step * self.strength(v))

    def penalty(self, x: Tensor) -> Tensor:
        return self.strength(x) * squared(x) / 2

    def units(self, x: Tensor) -> Units:
        return Units(curvature=self.strength(x))


class ElasticNet(Prox):
    """f(x) = Σ l1·|x| + ½ Σ l2·x²."""

    supports_complex = separable = keeps_precision = True
    l1, l2 = WeightProperty("held_l1"), WeightProperty("held_l2")

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__()
        self.held_l1, self.held_l2 = Weight(l1, "l1", learn), Weight(l2, "l2", learn)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink(v, step * self.held_l1(v)) / (1 + step * self.held_l2(v))

    def penalty(self, x: Tensor) -> Tensor:
        return self.held_l1(x) * magnitude(x) + self.held_l2(x) * squared(x) / 2

    def units(self, x: Tensor) -> Units:
        return Units(slope=self.held_l1(x), curvature=self.held_l2(x))


class Huber(Weighted):
    """f(x) = Σ weight·h(x), with h(x) = x²/2 for |x| ≤ delta, and delta·(|x| − delta/2) beyond."""

    supports_complex = separable = keeps_precision = True
    delta = WeightProperty("held_delta")

    def __init__(self, weight: Scalar = 1.0, delta: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__(weight, learn)
        self.held_delta = Weight(delta, "delta")

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        scale = step * self.strength(v)
        inner, delta = v / (1 + scale), self.held_delta(v)
        linear = inner.detach().abs() >= delta
        return torch.where(linear, v - scale * clip_magnitude(inner, delta), inner)

    def penalty(self, x: Tensor) -> Tensor:
        return self.strength(x) * huber(x, self.held_delta(x))

    def units(self, x: Tensor) -> Units:
        delta = self.held_delta(x)
        return Units(slope=self.strength(x) * clip_magnitude(x, delta), curvature=self.strength(x))


class Hinge(Weighted):
    """f(x) = Σ weight·max(0, 1 − x). Put the labels in the linear operator."""

    separable = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        raised = v + step * self.strength(v)
        return torch.where(v > 1, v, torch.where(raised > 1, 1, raised))

    def penalty(self, x: Tensor) -> Tensor:
        return self.strength(x) * (1 - x).relu()

    def units(self, x: Tensor) -> Units:
        return Units(distance=1.0, slope=self.strength(x))


class Linear(Prox):
    """f(x) = Σ coefficients·x, as in the objective of a linear program."""

    separable = keeps_precision = True
    coefficients: Scalar

    def __init__(self, coefficients: Scalar) -> None:
        super().__init__()
        register_value(self, "coefficients", coefficients)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return v - step * broadcastable(self.coefficients, "coefficients", v)

    def penalty(self, x: Tensor) -> Tensor:
        return broadcastable(self.coefficients, "coefficients", x) * x

    def units(self, x: Tensor) -> Units:
        return Units(slope=broadcastable(self.coefficients, "coefficients", x))
