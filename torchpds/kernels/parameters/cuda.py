"""The entry points on a GPU. Every thread of a program works out the same few numbers."""

import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_blocks import double, for_triton, launch
from . import formulas
from .layout import Range

_shared = for_triton(formulas)
weight, fill_steps, fill_gradients = _shared.weight, _shared.fill_steps, _shared.fill_gradients


@triton.jit
def weight_kernel(
    out: tl.tensor,
    raw: tl.tensor,
    scale: tl.tensor,
    gradient: tl.tensor,
    ceiling: tl.float64,
    largest: tl.float64,
) -> None:
    """The one program writes a weight, or given its gradient, that of `raw`."""
    value, slope = weight(raw, scale, double(ceiling), double(largest))
    if gradient is None:
        tl.store(out, value)
    else:
        tl.store(out, slope * tl.load(gradient))


@triton.jit(do_not_specialize=Range._fields)
def steps_kernel(
    out: tl.tensor,
    logits: tl.tensor,
    gradient: tl.tensor,
    rows: tl.int32,
    iterations: tl.int32,
    agents: tl.int32,
    complete: tl.int32,
    kappa: tl.float64,
    squared_norm: tl.float64,
    margin: tl.float64,
) -> None:
    """A program writes one iteration's steps, or given their gradient, one row of the logits'."""
    limits = Range(
        rows, iterations, agents, complete, double(kappa), double(squared_norm), double(margin)
    )
    if gradient is None:
        fill_steps(logits, out, limits, tl.program_id(0))
    else:
        fill_gradients(gradient, logits, out, limits, tl.program_id(0))


def weigh(out: Tensor, raw: Tensor, scale: Tensor, gradient: Tensor | None, *limits: float) -> None:
    launch(weight_kernel, (1,), out, raw, scale, gradient, *limits, num_warps=1)


def schedule(out: Tensor, logits: Tensor, gradient: Tensor | None, limits: Range) -> None:
    programs = limits.iterations if gradient is None else limits.rows
    launch(steps_kernel, (programs,), out, logits, gradient, *limits, num_warps=1)
