"""The bodies of the operators."""

from typing import Any

import torch
from torch import Tensor

from ..._support.weights import CEILING
from ..operators import check_rows, device_module, like_steps
from .layout import ETA_SHARE, Range

LARGEST = torch.finfo(torch.float32).max


def weight(raw: Tensor, scale: Tensor, backend: str) -> Tensor:
    return _weigh(raw.new_empty(1, 1), raw, scale, None, backend)


def weight_backward(gradient: Tensor, raw: Tensor, scale: Tensor, backend: str) -> Tensor:
    return _weigh(raw.new_empty(1), raw, scale, gradient, backend)


def _weigh(
    out: Tensor, raw: Tensor, scale: Tensor, gradient: Tensor | None, backend: str
) -> Tensor:
    for value in (raw, scale):
        check_rows(value, out, ())
    device_module(__package__, backend).weigh(out, raw, scale, gradient, CEILING, LARGEST)
    return out


def steps(logits: Tensor, iterations: int, *options: Any) -> Tensor:
    return _schedule(like_steps(logits, iterations), logits, None, iterations, *options)


def steps_backward(gradient: Tensor, logits: Tensor, *options: Any) -> Tensor:
    return _schedule(logits.new_empty(logits.shape), logits, gradient.contiguous(), *options)


def _schedule(
    out: Tensor,
    logits: Tensor,
    gradient: Tensor | None,
    iterations: int,
    complete: bool,
    kappa: float,
    norm: float,
    margin: float,
    backend: str,
) -> Tensor:
    rows, columns = logits.shape
    check_rows(logits, logits, [columns])
    limits = Range(
        rows, iterations, columns - ETA_SHARE, int(complete), kappa, norm**2 or 1.0, margin
    )
    device_module(__package__, backend).schedule(out, logits.contiguous(), gradient, limits)
    return out
