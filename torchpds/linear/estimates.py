"""What can be learned about an operator by applying it: its norm, and if its adjoint is right."""

import math
import warnings
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from .._support.checks import Scalar, readable
from .._support.tensors import float64_device, in_float64, matched, per_sample, real_rows, tensor
from .base import LinearLike, adjoint_at

POWER_ITERATIONS, MARGIN = 100, 1.1
QUICK_ITERATIONS = 6  # enough to show that a stated norm is far too small


@dataclass
class _Search:
    """A power iteration so far. `fingerprint` is L*L of the first vector, and identifies L."""

    fingerprint: Tensor
    vector: Tensor
    iterations: int = 1


# Operators are rebuilt inside `forward` and changed in place, so they are known by what they do.
_recent: deque[_Search] = deque(maxlen=12)


def hashed_noise(like: Tensor, seed: int = 0) -> Tensor:
    """Noise from −1 to 1 that is the same for every sample, and draws on no generator."""
    size = math.prod(like.shape[1:])
    count = 2 * size if like.is_complex() else size
    index = torch.arange(count, dtype=torch.float64, device=float64_device(like))
    noise = ((index + (1 + 2 * size * seed)).sin() * 43758.5453).sin()
    noise = torch.complex(noise[:size], noise[size:]) if like.is_complex() else noise
    return matched(noise, like).reshape(like.shape[1:]).expand_as(like)


def estimate_norm(operator: LinearLike, x: Tensor, iterations: int = POWER_ITERATIONS) -> Tensor:
    """For each sample, what the power iteration finds, plus a margin."""
    return MARGIN * _gain(operator, _steepest(operator, x, iterations))


@torch.no_grad()
def warn_if_norm_is_too_small(operator: LinearLike, stated: Scalar, x: Tensor) -> None:
    gain = _gain(operator, _steepest(operator, x, QUICK_ITERATIONS))
    if (gain > 1.05 * tensor(stated, x).reshape(-1)).any():
        warnings.warn(
            f"An operator's norm is at least {gain.max():.3g}, above the norm that was stated, so "
            "the iteration may diverge; raise norm=, or leave it out to have it estimated.",
            stacklevel=2,
        )


@torch.no_grad()
def warn_if_adjoint_is_wrong(operator: LinearLike, x: Tensor) -> None:
    x = hashed_noise(x)
    image = operator(x)
    for y in (image, hashed_noise(image, 1)):
        back = adjoint_at(operator, y, x)
        if back.shape != x.shape:
            raise ValueError(
                f"An operator's adjoint gives shape {tuple(back.shape)} where x has "
                f"{tuple(x.shape)}; correct the adjoint, or start from an x0 of that shape."
            )
        there, here = (
            real_rows(in_float64(a, a)) * real_rows(in_float64(b, b))
            for a, b in [(image, y), (x, back)]
        )
        slack = 0.01 * (there.norm(dim=1) + here.norm(dim=1)) + 1e-3 * there.sum(1).abs()
        if ((there.sum(1) - here.sum(1)).abs() > slack).any():
            return warnings.warn(
                "An operator's adjoint is wrong, as ⟨Lx, y⟩ ≠ ⟨x, L*y⟩, so the result minimises "
                "another objective, or none; correct it, or let linear.Function derive it.",
                stacklevel=2,
            )


@torch.no_grad()
def _steepest(operator: LinearLike, x: Tensor, iterations: int) -> Tensor:
    """The vector after at least so many power iterations."""

    def advance(v: Tensor) -> Tensor:  # levelled after each half, so that no square overflows
        return _levelled(adjoint_at(operator, _levelled(operator(v)), v))

    first = advance(hashed_noise(x))
    search = _Search(first, first)
    if readable(first):
        known = [each for each in list(_recent) if _equal(each.fingerprint, first)]
        if known:
            search = known[0]
        else:
            warn_if_adjoint_is_wrong(operator, x)
            _recent.append(search)
    while search.iterations < iterations:
        search.vector, search.iterations = advance(search.vector), search.iterations + 1
    return search.vector.clone()


def _equal(a: Tensor, b: Tensor) -> bool:
    """Up to rounding, as a GPU may add in another order. The vectors peak at 1."""
    if (a.shape, a.dtype, a.device) != (b.shape, b.dtype, b.device):
        return False
    return torch.equal(a, b) if a.is_cpu else torch.allclose(a, b, atol=1e-5)


def _gain(operator: LinearLike, vector: Tensor) -> Tensor:
    image, size = operator(vector), real_rows(vector).norm(dim=1)
    return _peak(image) * (real_rows(_levelled(image)).norm(dim=1) / (size + (size == 0)))


def _peak(v: Tensor) -> Tensor:
    magnitudes = torch.nn.functional.pad(real_rows(v.detach()).abs(), (0, 1)).amax(1)
    return magnitudes + (magnitudes == 0)


def _levelled(v: Tensor) -> Tensor:
    return v / per_sample(_peak(v), v)
