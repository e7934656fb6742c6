"""What `numba_blocks` offers, for Triton: a block is spread over the threads of one program."""

import contextlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias

import torch
import triton
import triton.language as tl
from triton.compiler import CompiledKernel

from .compiling import with_names

WIDTH = tl.constexpr(256)
Pointer: TypeAlias = tl.tensor
Block: TypeAlias = tl.tensor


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
    """The same in every thread, to the last bit.

    A product that was fused into the first addition would round otherwise in each half of a warp.
    From Triton 3.8 all its threads store their sums at one address, where any may win.
    """
    return tl.sum(tl.where(x == 0, 0, x), 0)


@inner
def barrier() -> None:
    tl.debug_barrier()


@inner
def remainders(pointer: Pointer, first: Block, divisor: Block) -> Block:
    return ((first + tl.arange(0, WIDTH)) % divisor).to(pointer.dtype.element_ty)


@inner
def double(number: Block) -> Block:
    """A kernel's argument as a float64, which the interpreter would otherwise round."""
    return tl.full([], number, tl.float64)


@inner
def read_double(pointer: Pointer) -> Block:
    return tl.load(pointer).to(tl.float64)


@inner
def exp(x: Block) -> Block:
    return tl.exp(x)


@inner
def tiny(x: Block) -> Block:
    return tl.full([], 2.0**-1022 if x.dtype == tl.float64 else 2.0**-126, x.dtype)


@inner
def inverse_root(x: Block) -> Block:
    return 1 / tl.sqrt(x)


NAMES = {key: value for key, value in globals().items() if not key.startswith("_")}
NAMES |= {"Any": tl.tuple, "bool": tl.tensor}  # Triton evaluates annotations


def for_triton(module: ModuleType, suffix: str = "triton", **names: Any) -> Any:
    """A module that is written for Numba, compiled by Triton, with `names` changed too."""
    scope = {
        key: tl.constexpr(value) if isinstance(value, int) else value
        for key, value in (vars(module) | NAMES | names).items()
        if isinstance(value, int) or key in NAMES or key in names
    }
    return with_names(module, suffix, scope, inner)


def launch(kernel: Any, grid: tuple[int, ...], first: Any, *arguments: Any, **options: Any) -> None:
    """Run a kernel on the device of its first argument."""
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        kernel[grid](first, *arguments, **options)


class Repeated:
    """Launches that differ only in their first arguments, which must not be specialised.

    Triton's search for the compiled kernel costs more than a launch, so only the first makes it.
    The `others` start with a tensor, whose device is current inside a `with` block.
    """

    def __init__(self, kernel: Any, programs: int, others: tuple[Any, ...], **options: Any) -> None:
        self.kernel, self.grid, self.others, self.options = (
            kernel,
            (programs, 1, 1),
            others,
            options,
        )
        self.device = torch.cuda.device(others[0].device if others[0].is_cuda else -1)
        self.compiled: Any = None

    def __enter__(self) -> "Repeated":
        self.device.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self.device.__exit__(*error)

    def __call__(self, *numbers: int) -> None:
        if self.compiled is not None:
            return self.compiled(*numbers, *self.others)
        found = self.kernel[self.grid](*numbers, *self.others, **self.options)
        if isinstance(found, CompiledKernel):  # which the interpreter has not
            self.compiled = found[self.grid]
