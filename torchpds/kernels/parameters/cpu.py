"""The entry points on the CPU. They take addresses, of which a gradient's is 0 going forward."""

from typing import Any

from torch import Tensor

from ..runtime.compiling import entry
from ..runtime.numba_blocks import example_of, pointer_to, read, write
from .formulas import fill_gradients, fill_steps, weight
from .layout import Range


@entry
def _weigh(
    real: Any, out: int, raw: int, scale: int, gradient: int, ceiling: float, largest: float
) -> None:
    value, slope = weight(pointer_to(raw, real), pointer_to(scale, real), ceiling, largest)
    write(pointer_to(out, real), slope * read(pointer_to(gradient, real)) if gradient else value)


@entry
def _schedule(real: Any, out: int, logits: int, gradient: int, limits: Range) -> None:
    given, result = pointer_to(logits, real), pointer_to(out, real)
    if gradient:
        for row in range(limits.rows):
            fill_gradients(pointer_to(gradient, real), given, result, limits, row)
    else:
        for t in range(limits.iterations):
            fill_steps(given, result, limits, t)


def _addresses(*tensors: Tensor | None) -> list[int]:
    return [0 if value is None else value.data_ptr() for value in tensors]


def weigh(out: Tensor, raw: Tensor, scale: Tensor, gradient: Tensor | None, *limits: float) -> None:
    _weigh(example_of(out), *_addresses(out, raw, scale, gradient), *limits)


def schedule(out: Tensor, logits: Tensor, gradient: Tensor | None, limits: Range) -> None:
    _schedule(example_of(out), *_addresses(out, logits, gradient), limits)
