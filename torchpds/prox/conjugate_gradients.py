"""Conjugate gradients, for each sample on its own."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import ConvergenceWarning, readable
from .._support.recording import Map
from .._support.tensors import real_dtype
from .._support.torch_internals import has_values
from .base import total
from .lengths import inverse_peak, sample_axes

MOST_ITERATIONS = 5000


class Descent(NamedTuple):
    x: Tensor
    residual: Tensor
    squares: Tensor  # ⟨r, precondition(r)⟩ of that residual r
    steps: int


def conjugate_gradients(system: Map, right: Tensor, iterations: int | None = None) -> Tensor:
    """Solves system(x) = right from 0: to rounding, or in so many steps, with no wait for a GPU."""
    if iterations is None and not (has_values(right) and right.numel()):
        return right.clone()
    return descent(system, right, iterations).x


def descent(
    system: Map,
    right: Tensor,
    iterations: int | None,
    enough: Callable[[int], Tensor] | None = None,
    precondition: Map = lambda residual: residual,
) -> Descent:
    """Preconditioned conjugate gradients from 0.

    A sample stops once its `squares` are rounding or, after k > 0 steps, at most `enough(k)`.
    Where values cannot be read the loop runs on, and gives the same result.
    """
    unit = inverse_peak(right, sample_axes(right))  # so that no square overflows
    residual = right * unit
    direction = precondition(residual)
    x, squares = 0 * residual, _inner(residual, direction)
    goal = rounding = torch.finfo(real_dtype(right)).eps ** 1.6 * squares.detach()
    may_stop = iterations is None or (enough is not None and readable(right))
    done = 0
    while done < (iterations or MOST_ITERATIONS):
        running = squares > goal
        if may_stop and not running.any():
            break
        image = system(direction)
        stride = running * squares / torch.where(running, _inner(direction, image), 1)
        x, residual = x + stride * direction, residual - stride * image
        steepest = precondition(residual)
        squares, before = _inner(residual, steepest), squares
        direction = steepest + running * squares / torch.where(running, before, 1) * direction
        done += 1
        goal = goal if enough is None else torch.maximum(rounding, enough(done) * unit * unit)
    else:
        if iterations is None:
            warnings.warn(
                "prox.LeastSquares could not solve its linear system; check the operator with "
                "torchpds.verify, or give it as a dense matrix.",
                ConvergenceWarning,
                stacklevel=3,
            )
    return Descent(x / unit, residual / unit, squares.detach() / unit / unit, done)


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return total((a.conj() * b).real)
