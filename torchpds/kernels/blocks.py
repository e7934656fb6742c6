"""What `simd` offers Numba, for Triton: a block is spread over the threads of one program."""

from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

WIDTH = tl.constexpr(256)
Pointer: TypeAlias = tl.tensor
Block: TypeAlias = tl.tensor
Values = tl.tuple


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. The interpreter runs it faster as it is."""
    function.__annotations__ = {}
    return function if triton.knobs.runtime.interpret else triton.jit(function)


@inner
def read(pointer: Pointer) -> Block:
    return tl.load(pointer)


@inner
def write(pointer: Pointer, value: Block) -> None:
    tl.store(pointer, value)


@inner
def load(pointer: Pointer) -> Block:
    return tl.load(pointer + tl.arange(0, WIDTH))


@inner
def store(pointer: Pointer, block: Block) -> None:
    tl.store(pointer + tl.arange(0, WIDTH), block)


@inner
def between(low: Block, high: Block) -> Block:
    return (tl.arange(0, WIDTH) >= low) & (tl.arange(0, WIDTH) < high)


@inner
def load_between(pointer: Pointer, low: Block, high: Block) -> Block:
    return tl.load(pointer + tl.arange(0, WIDTH), between(low, high), 0)


@inner
def store_between(pointer: Pointer, block: Block, low: Block, high: Block) -> None:
    tl.store(pointer + tl.arange(0, WIDTH), block, between(low, high))


@inner
def zeros(pointer: Pointer) -> Block:
    return tl.full([WIDTH], 0, pointer.dtype.element_ty)


@inner
def where(mask: Block, a: Block, b: Block) -> Block:
    return tl.where(mask, a, b)


@inner
def magnitude(x: Block) -> Block:
    return tl.abs(x)


@inner
def clip(x: Block, bound: Block) -> Block:
    raised = tl.where(x > -bound, x, -bound)
    return tl.where(raised < bound, raised, bound)


@inner
def signed(value: Block, x: Block) -> Block:
    return tl.where(x == 0, 0, tl.where(x < 0, -value, value))


@inner
def total(x: Block) -> Block:
    return tl.sum(x, 0)


@inner
def barrier() -> None:
    tl.debug_barrier()
