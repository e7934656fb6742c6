"""Penalties that act on each entry alone."""

import torch
from torch import Tensor

from .._checks import Scalar, tensor, transformed
from .._weights import Weight
from .base import Prox, Weighted


def shrink(v: Tensor, threshold: Scalar) -> Tensor:
    """Soft thresholding. A kink counts as outside, so a threshold of 0 has derivative 1 in v."""
    fixed, threshold = v.detach(), tensor(threshold, v)
    # A mask of floats is several times faster than one of bools, but vmap has no rule for it.
    compare = Tensor.ge if transformed() else Tensor.ge_
    outside = compare(fixed.abs(), threshold.detach())
    return torch.addcmul(v, threshold, fixed.sign().neg_()) * outside


class L1(Weighted):
    """f(x) = Σ weight·|x|."""

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink(v, step * self.strength(v))

    def penalty(self, x: Tensor) -> Tensor:
        return self.strength(x) * x.abs()


class SquaredL2(Weighted):
    """f(x) = ½ Σ weight·x²."""

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return v / (1 + step * self.strength(v))

    def penalty(self, x: Tensor) -> Tensor:
        return self.strength(x) * x.square() / 2


class ElasticNet(Prox):
    """f(x) = Σ l1·|x| + ½ Σ l2·x²."""

    def __init__(self, l1: Scalar = 1.0, l2: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__()
        self.l1, self.l2 = Weight(l1, "l1", learn), Weight(l2, "l2", learn)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        return shrink(v, step * self.l1(v)) / (1 + step * self.l2(v))

    def penalty(self, x: Tensor) -> Tensor:
        return self.l1(x) * x.abs() + self.l2(x) * x.square() / 2


class Huber(Weighted):
    """f(x) = Σ weight·h(x), with h(x) = x²/2 for |x| ≤ delta, and delta·(|x| − delta/2) beyond."""

    def __init__(self, weight: Scalar = 1.0, delta: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__(weight, learn)
        self.delta = Weight(delta, "delta")

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        scale = step * self.strength(v)
        inner = v / (1 + scale)
        return inner + scale * shrink(inner, self.delta(v))

    def penalty(self, x: Tensor) -> Tensor:
        return self.strength(x) * (x.square() - shrink(x, self.delta(x)).square()) / 2


class Hinge(Weighted):
    """f(x) = Σ weight·max(0, 1 − x). Put the labels in the linear operator."""

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        raised = v + step * self.strength(v)
        return torch.where(v > 1, v, torch.where(raised > 1, 1, raised))

    def penalty(self, x: Tensor) -> Tensor:
        return self.strength(x) * (1 - x).relu()
