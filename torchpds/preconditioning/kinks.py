"""Piecewise linear penalties, and the rule's constants, as the kernels take them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import prox
from .._support.checks import Scalar
from .._support.tensors import broadcastable, tensor
from .._support.torch_internals import has_hooks
from ..kernels.banded.layout import Run
from ..prox.base import ResolventLike
from .dense import RIDGE
from .rule import EXACT, FAINT, NOISIEST, ROUNDING


class Kinks(NamedTuple):
    """A penalty that is zero from `lower` to `upper`, and has these slopes on either side."""

    lower: Scalar
    upper: Scalar
    below: Scalar = math.inf
    above: Scalar = math.inf

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        lower, upper, below, above = (tensor(each, v) for each in self)
        left = v < lower
        nearest = torch.where(left, lower, torch.where(v >= upper, upper, v))
        slope = torch.where(left, -below, above)
        slides = ((v - nearest).abs() >= step * slope.abs()).detach()
        return torch.where(slides, v - step * torch.where(slides, slope, 0), nearest)


def kinks_of(B: ResolventLike, y: Tensor) -> Kinks | None:
    if not isinstance(B, prox.Prox) or has_hooks(B):
        return None
    if type(B) is prox.L1:
        return Kinks(0.0, 0.0, B.strength(y), B.strength(y))
    if type(B) is prox.Shift and (inner := kinks_of(B.inner, y)) is not None:
        offset = broadcastable(B.offset, "offset", y)
        return inner._replace(lower=inner.lower + offset, upper=inner.upper + offset)
    if type(B) is prox.Hinge:
        return Kinks(1.0, math.inf, B.strength(y))
    if type(B) is prox.Box or type(B) is prox.Nonnegative:
        return Kinks(broadcastable(B.lower, "lower", y), broadcastable(B.upper, "upper", y))
    if type(B) is prox.Pinball:
        share, at = broadcastable(B.quantile, "quantile", y), broadcastable(B.target, "target", y)
        return Kinks(at, at, share * B.strength(y), (1 - share) * B.strength(y))
    return None


def run_of(
    bands: Sequence[Sequence[int]], iterations: int, dates: Sequence[int], answer: int
) -> Run:
    eps, reviews = torch.finfo(torch.float64).eps, np.zeros(iterations, dtype=bool)
    reviews[[t for t in dates if t < iterations]] = True
    highest, table = (
        min(EXACT.highest, NOISIEST / eps),
        np.array(bands, dtype=np.int64).reshape(-1, 3),
    )
    return Run(
        table, reviews, answer, EXACT.most, EXACT.lowest, highest, ROUNDING * eps, FAINT, RIDGE
    )
