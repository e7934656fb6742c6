"""Losses for quantiles and for counts."""

import math

import torch
from torch import Tensor

from .._support.checks import Scalar, guarded, nonnegative, one_of
from .._support.holder import register_value
from .._support.tensors import broadcastable, root, tensor
from .base import Units, Weighted, total
from .lengths import group_size, inverse_peak, sample_axes


class Pinball(Weighted):
    """f(x) = Σ weight·max(quantile·r, (quantile − 1)·r), for the residuals r = target − x.

    Its minimiser over a constant x is that quantile of the targets. For quantile regression, pair
    it with the design matrix in a composite.
    """

    separable = keeps_precision = True
    quantile: Scalar
    target: Scalar

    def __init__(
        self,
        quantile: Scalar = 0.5,
        target: Scalar = 0.0,
        weight: Scalar = 1.0,
        learn: bool = False,
    ) -> None:
        super().__init__(weight, learn)
        register_value(self, "quantile", quantile)
        register_value(self, "target", target)
        inside = (self.quantile >= 0) & (self.quantile <= 1)
        message = "quantile must lie from 0 to 1; divide a percentile by 100."
        if isinstance(quantile, Tensor) and isinstance(inside, Tensor):
            self.quantile = guarded(quantile, inside, message)
        elif not inside:
            raise ValueError(message)

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        quantile, target = self._terms(v)
        reach = step * self.strength(v)
        raised, lowered = v + reach * quantile, v - reach * (1 - quantile)
        return torch.where(raised <= target, raised, torch.where(lowered < target, target, lowered))

    def penalty(self, x: Tensor) -> Tensor:
        quantile, target = self._terms(x)
        return self.strength(x) * (quantile * (target - x) + (x - target).relu())

    def units(self, x: Tensor) -> Units:
        return Units(distance=x - self._terms(x)[1], slope=self.strength(x) / 2)

    def _terms(self, x: Tensor) -> tuple[Scalar, Tensor]:
        target = tensor(broadcastable(self.target, "target", x), x)
        return broadcastable(self.quantile, "quantile", x), target


class Poisson(Weighted):
    """f(x) = Σ weight·(rate − counts·log rate): the negative log-likelihood, up to a constant.

    Args:
        counts: nonnegative, and not necessarily whole.
        link: with "identity", x is the rate, as in imaging, and f is infinite below 0. With "log",
            the rate is exp(x), as in Poisson regression.
    """

    separable = keeps_precision = True
    counts: Scalar

    def __init__(
        self, counts: Scalar, link: str = "identity", weight: Scalar = 1.0, learn: bool = False
    ) -> None:
        super().__init__(weight, learn)
        register_value(self, "counts", nonnegative(counts, "counts"))
        self.link = one_of(link, "link", ("identity", "log"))

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        reach = tensor(step * self.strength(v), v)
        pull = reach * broadcastable(self.counts, "counts", v)
        if self.link == "log":
            return _solve_exponential(reach, v + pull)
        # The positive root of x² − ux − pull, in whichever form does not cancel.
        u = v - reach
        unit = inverse_peak(u, (), pull.detach().sqrt())
        u, pull = u * unit, pull * unit
        larger = (u.abs() + root(u.square() + 4 * (pull * unit))) / 2
        return torch.where(u < 0, pull / (larger + (larger == 0)), larger / unit)

    def penalty(self, x: Tensor) -> Tensor:
        counts, weight = broadcastable(self.counts, "counts", x), tensor(self.strength(x), x)
        if self.link == "log":
            x = torch.where((weight == 0) & x.exp().isinf(), 0, x)
            return weight * (x.exp() - counts * x)
        logarithm = torch.where((x <= 0) & (weight * counts == 0), 1, x.relu()).log()
        return torch.where(x < 0, math.inf, weight * (x - counts * logarithm))

    def units(self, x: Tensor) -> Units:
        counts, weight = tensor(broadcastable(self.counts, "counts", x), x), self.strength(x)
        if self.link == "log":
            return Units(distance=1.0, curvature=weight * counts)
        mean = total(counts.expand_as(x)) / group_size(x, sample_axes(x))
        return Units(x - counts, weight * (mean == 0), weight * mean.sign() / (mean + (mean == 0)))

    def extra_repr(self) -> str:
        return f"link={self.link!r}"


def _solve_exponential(a: Tensor, b: Tensor) -> Tensor:
    """The x with x + a·exp(x) = b, by Newton's method from above, where it cannot overshoot."""
    shift = a.detach().log()
    height = b.detach() + shift
    x = torch.where(height > 1, height.clamp_min(1).log() - shift, b.detach())
    ceiling = math.log(torch.finfo(b.dtype).max) - 5  # which x passes only where a is 0
    for _ in range(7):
        growth = a * x.clamp_max(ceiling).exp()
        x = x - (x + growth - b) / (1 + growth)
    return x
