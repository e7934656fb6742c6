"""An operator that only blurs is replaced by a `Blur`, which it then need not be called for.

A circular one has a closed form, subsampled or not, which follows any weak noise. One with borders
has a preconditioner that needs the kernel.
"""

from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from .._support.checks import readable
from .._support.terms import all_parts
from ..linear import Blur, Linear, Physics, Subsample
from ..linear.base import adjoint_at
from ..linear.estimates import hashed_noise

SAME = 1e-5  # the relative error within which two operators count as one


def recognised(operator: Linear, like: Tensor, y: Tensor) -> Linear:
    """The operator, or a `Blur` by its response to an impulse, if both treat some noise alike."""
    images = like.ndim == y.ndim == 4 and like.shape[:2] == y.shape[:2]
    if not images or like.is_complex() or y.is_complex() or not (readable(y) and y.numel()):
        return operator
    subsampled = any(isinstance(part, Subsample) for part in all_parts(operator))
    known = type(operator) is Blur or operator.entrywise or subsampled
    larger = any(m > n for m, n in zip(y.shape, like.shape))
    if known or larger or operator.frequency_response(like) is not None:
        return operator
    impulse, probe = torch.zeros_like(like), hashed_noise(like)
    impulse[..., like.shape[2] // 2, like.shape[3] // 2] = 1
    response = operator(impulse)
    if response.requires_grad and not isinstance(operator, Physics):
        return operator  # what it learns, such as a gain for each pixel, may be no kernel
    with torch.no_grad():
        image = operator(probe)
    for blur in chain(_candidates(_shared(response), like), _subsampled(operator, like, y)):
        with torch.no_grad():
            if (blur(probe) - image).abs().max() < SAME * image.abs().max():
                return blur
    return operator


def has_borders(operator: Linear) -> bool:
    """Whether a part of it is a blur that does not wrap round."""
    parts = all_parts(operator)
    return any(isinstance(part, Blur) and part.boundary != "circular" for part in parts)


def _shared(kernel: Tensor) -> Tensor:
    """With one channel, if all are alike and stay so."""
    alike = (kernel - kernel[:, :1]).abs().max() <= SAME * kernel.abs().max()
    return kernel[:, :1] if alike and not kernel.requires_grad else kernel


def _subsampled(operator: Linear, like: Tensor, y: Tensor) -> Iterator[Linear]:
    """The response to an impulse skips taps, but the adjoint's has them all, reversed."""
    factor = like.shape[2] // y.shape[2]
    if factor > 1 and list(like.shape[2:]) == [factor * n for n in y.shape[2:]]:
        impulse = torch.zeros_like(y)
        impulse[..., 0, 0] = 1
        kernel = adjoint_at(operator, impulse, like).flip(2, 3)
        kernel = kernel.roll([n // 2 + 1 for n in like.shape[2:]], (2, 3))
        if kernel.isfinite().all() and not kernel.requires_grad:
            yield Subsample(factor) @ Blur(_shared(kernel))


def _candidates(response: Tensor, like: Tensor) -> Iterator[Blur]:
    """A kernel that is cut out of the response would miss some of the operator's gradient."""
    if not response.isfinite().all():
        return
    middles = [n // 2 for n in like.shape[2:]]
    if response.shape[2:] != like.shape[2:]:
        firsts = [c - n + m for c, n, m in zip(middles, like.shape[2:], response.shape[2:])]
        whole = min(firsts) >= 0 and all(c < m for c, m in zip(middles, response.shape[2:]))
        if whole and not response.requires_grad:
            yield Blur(
                response[..., firsts[0] : middles[0] + 1, firsts[1] : middles[1] + 1], "valid"
            )
        return
    yield Blur(response)
    places = (response.abs() > SAME / 10 * response.abs().max()).nonzero()[:, 2:]
    if len(places) and not response.requires_grad:
        reaches = (places - places.new_tensor(middles)).abs().amax(0).tolist()
        rows, columns = (slice(c - r, c + r + 1) for c, r in zip(middles, reaches))
        for boundary in "zeros", "reflect", "replicate":
            yield Blur(response[..., rows, columns], boundary)
