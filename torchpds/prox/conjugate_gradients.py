"""Conjugate gradients, for each sample on its own."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._support.checks import ConvergenceWarning, readable
from .._support.tensors import real_dtype, squared
from .._support.torch_internals import has_values
from .base import total
from .lengths import inverse_peak, sample_axes

MOST_ITERATIONS = 5000


def conjugate_gradients(
    system: Callable[[Tensor], Tensor],
    right: Tensor,
    iterations: int | None = None,
    enough: Tensor | None = None,
) -> Tensor:
    """Solves system(x) = right from 0: to rounding, or by a count of steps that waits for no GPU.

    A sample also stops once its squared residual has fallen to a quarter, and to what is `enough`.
    """
    if iterations is None and not (has_values(right) and right.numel()):
        return right.clone()
    unit = inverse_peak(right, sample_axes(right))  # so that no square overflows
    residual = direction = right * unit
    x, squares = 0 * residual, total(squared(residual))
    goal = torch.finfo(real_dtype(right)).eps ** 1.6 * squares.detach()
    if enough is not None:
        goal = torch.maximum(goal, torch.minimum(enough * unit.square(), squares.detach() / 4))
    may_stop = iterations is None or (enough is not None and right.is_cpu and readable(right))
    for _ in range(iterations or MOST_ITERATIONS):
        running = squares > goal
        if may_stop and not running.any():
            return x / unit
        image = system(direction)
        curvature = total((direction.conj() * image).real)
        stride = running * squares / torch.where(running, curvature, 1)
        x, residual = x + stride * direction, residual - stride * image
        squares, before = total(squared(residual)), squares
        direction = residual + running * squares / torch.where(running, before, 1) * direction
    if iterations is None:
        warnings.warn(
            "prox.LeastSquares could not solve its linear system; check the operator with "
            "torchpds.verify, or give it as a dense matrix.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return x / unit
