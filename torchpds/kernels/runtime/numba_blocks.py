"""Blocks of WIDTH numbers for Numba, as LLVM vectors.

Loops written with these are vectorised by construction, sums included, with no fastmath beyond
fused multiply-adds, so NaNs survive. LLVM splits a block to fit whatever registers there are.
"""

import math
import operator
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import extending
from numba.core import cgutils, config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable


def _host_features() -> str:
    return "" if vars(config)["CPU_NAME"] else get_host_cpu_features()


intrinsic: Callable[..., Any] = extending.intrinsic  # whose own types keep the `typing` argument
# One register of float32. Wider blocks would spill from the 16 registers of AVX2.
WIDTH = 16 if "+avx512f" in (vars(config)["CPU_FEATURES"] or _host_features()) else 8
Pointer = Any
Block = Any
exp = math.exp  # of one number
# Gradients decay into denormals, which x86 handles a hundred times slower than zeros.
FLUSH_DENORMALS = 0x9FC0
_INT = ir.IntType(32)
_INDICES = ir.VectorType(_INT, WIDTH)


class _Block(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Block({dtype})")


@register_model(_Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, block: _Block) -> None:
        element = manager.lookup(block.dtype).get_value_type()
        super().__init__(manager, block, ir.VectorType(element, WIDTH))


def _splat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, _INDICES([0] * WIDTH))


def _blocks(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """The values as blocks; a scalar takes the dtype of the block beside it."""
    dtype = _first_block(*kinds).dtype
    return [
        value
        if isinstance(kind, _Block)
        else _splat(builder, context.cast(builder, value, kind, dtype))
        for kind, value in zip(kinds, values)
    ]


def _first_block(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _Block)), None)


def _binary(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    def typer(a: Any, b: Any) -> Any:
        block = _first_block(a, b)
        return block and (result or block)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_blocks(context, builder, signature.args, values))

    type_callable(function)(lambda context: typer)
    for kinds in [(_Block, _Block), (_Block, types.Number), (types.Number, _Block)]:
        lower_builtin(function, *kinds)(lower)


for _name in ("add", "sub", "mul"):
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _binary(_function, lambda b, x, y, op=f"f{_name}": getattr(b, op)(x, y, flags=["contract"]))
_binary(operator.truediv, lambda b, x, y: b.fdiv(x, y))
for _function, _sign in [(operator.lt, "<"), (operator.gt, ">"), (operator.eq, "==")]:
    _binary(_function, lambda b, x, y, op=_sign: b.fcmp_ordered(op, x, y), _Block(types.boolean))


@type_callable(operator.add)
def _type_offset(context: Any) -> Any:
    return lambda pointer, offset: pointer if isinstance(pointer, types.CPointer) else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _offset(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _suffix(block: Any) -> str:
    return f"v{WIDTH}{block.element.intrinsic_name}"


def _at(context: Any, builder: Any, kind: Any, pointer: Any) -> tuple[Any, Any]:
    block = context.get_value_type(_Block(kind.dtype))
    return block, builder.bitcast(pointer, block.as_pointer())


def _between(builder: Any, low: Any, high: Any) -> Any:
    lanes = ir.VectorType(low.type, WIDTH)(list(range(WIDTH)))
    above = builder.icmp_signed(">=", lanes, _splat(builder, low))
    return builder.and_(above, builder.icmp_signed("<", lanes, _splat(builder, high)))


@intrinsic
def address(typing: Any, array: Any) -> Any:
    """A pointer to an array's first entry. The caller keeps the array alive."""
    return types.CPointer(array.dtype)(
        array
    ), lambda c, b, s, v: c.make_array(array)(c, b, v[0]).data


def example_of(tensor: torch.Tensor) -> Any:
    """A number of the tensor's dtype, for `pointer_to`."""
    return np.float32(0) if tensor.dtype == torch.float32 else np.float64(0)


@intrinsic
def pointer_to(typing: Any, location: Any, example: Any) -> Any:
    """A pointer to numbers like `example`, from a tensor's `data_ptr()`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

    return types.CPointer(example)(types.intp, example), emit


@intrinsic
def read(typing: Any, pointer: Any) -> Any:
    """One number."""
    return pointer.dtype(pointer), lambda c, b, s, v: b.load(v[0])


@intrinsic
def read_double(typing: Any, pointer: Any) -> Any:
    """One number, as a float64."""
    return types.float64(pointer), lambda c, b, s, v: c.cast(
        b, b.load(v[0]), pointer.dtype, types.float64
    )


@intrinsic
def write(typing: Any, pointer: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[1], values[0])

    return types.void(pointer, pointer.dtype), emit


@intrinsic
def load(typing: Any, pointer: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block, source = _at(context, builder, pointer, values[0])
        return builder.load(source, align=4, typ=block)

    return _Block(pointer.dtype)(pointer), emit


@intrinsic
def store(typing: Any, pointer: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[1], _at(context, builder, pointer, values[0])[1], align=4)

    return types.void(pointer, block), emit


@intrinsic
def load_between(typing: Any, pointer: Any, low: Any, high: Any) -> Any:
    """Lanes low to high − 1, and zeros in the others, whose memory is not touched."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block, source = _at(context, builder, pointer, values[0])
        name, mask = f"llvm.masked.load.{_suffix(block)}.p0", _between(builder, *values[1:])
        return _call(builder, name, block, source, _INT(4), mask, block(None))

    return _Block(pointer.dtype)(pointer, types.intp, types.intp), emit


@intrinsic
def store_between(typing: Any, pointer: Any, block: Any, low: Any, high: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind, target = _at(context, builder, pointer, values[0])
        name, mask = f"llvm.masked.store.{_suffix(kind)}.p0", _between(builder, *values[2:])
        _call(builder, name, ir.VoidType(), values[1], target, _INT(4), mask)

    return types.void(pointer, block, types.intp, types.intp), emit


@intrinsic
def store_first(typing: Any, pointer: Any, block: Any, count: Any) -> Any:
    """The first lanes. A whole or half block avoids a masked store, which is slow on AMD's CPUs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (kind, target), (_, lanes, stop) = _at(context, builder, pointer, values[0]), values
        is_whole, is_half = (builder.icmp_signed("==", stop, stop.type(WIDTH // n)) for n in (1, 2))
        with builder.if_else(is_whole) as (whole, part):
            with whole:
                builder.store(lanes, target, align=4)
            with part, builder.if_else(is_half) as branches:
                with branches[0]:
                    order = ir.VectorType(_INT, WIDTH // 2)(list(range(WIDTH // 2)))
                    half = builder.shuffle_vector(lanes, lanes, order)
                    builder.store(half, builder.bitcast(target, half.type.as_pointer()), align=4)
                with branches[1]:
                    name = f"llvm.masked.store.{_suffix(kind)}.p0"
                    mask = _between(builder, stop.type(0), stop)
                    _call(builder, name, ir.VoidType(), lanes, target, _INT(4), mask)

    return types.void(pointer, block, types.intp), emit


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Starts to bring a line into the cache. Any address will do."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        line = builder.bitcast(values[0], cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), line, _INT(0), _INT(2), _INT(1))

    return types.void(pointer), emit


@intrinsic
def is_null(typing: Any, pointer: Any) -> Any:
    return types.boolean(pointer), lambda c, b, s, v: cgutils.is_null(b, v[0])


@intrinsic
def between(typing: Any, low: Any, high: Any) -> Any:
    """The mask of lanes low to high − 1."""
    return _Block(types.boolean)(types.intp, types.intp), lambda c, b, s, v: _between(b, *v)


@intrinsic
def zeros(typing: Any, pointer: Any) -> Any:
    """A block of zeros, in the dtype that the pointer points to."""
    return _Block(pointer.dtype)(pointer), lambda c, b, s, v: c.get_value_type(s.return_type)(None)


@intrinsic
def remainders(typing: Any, pointer: Any, first: Any, divisor: Any) -> Any:
    """(first + lane) mod divisor, in the dtype that the pointer points to."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, start, modulus = values
        counted = builder.add(_splat(builder, start), _INDICES(list(range(WIDTH))))
        whole = builder.urem(counted, _splat(builder, modulus))
        return builder.sitofp(whole, context.get_value_type(signature.return_type))

    return _Block(pointer.dtype)(pointer, types.int32, types.int32), emit


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(values[0], *_blocks(context, builder, (a, b), values[1:]))

    return _first_block(a, b)(mask, a, b), emit


@intrinsic
def magnitude(typing: Any, x: Any) -> Any:
    return x(x), lambda c, b, s, v: _call(b, f"llvm.fabs.{_suffix(v[0].type)}", v[0].type, v[0])


@intrinsic
def tiny(typing: Any, x: Any) -> Any:
    """The smallest normal number of x's dtype."""
    value = float(np.finfo(x.dtype.name).tiny)
    return x(x), lambda c, b, s, v: v[0].type([value] * WIDTH)


@intrinsic
def inverse_root(typing: Any, x: Any) -> Any:
    """1/√x for x > 0. In float32 the processor's estimate is refined once, which is much faster."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        root = _call(builder, f"llvm.sqrt.{_suffix(values[0].type)}", values[0].type, values[0])
        root.fastmath.add("fast")
        return builder.fdiv(root.type([1.0] * WIDTH), root, flags=["fast"])

    return x(x), emit


@intrinsic
def clip(typing: Any, x: Any, bound: Any) -> Any:
    """x clipped to ±bound. A NaN bound gives NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, high = values
        low = builder.fneg(high)
        value = builder.select(builder.fcmp_ordered(">", value, low), value, low)
        return builder.select(builder.fcmp_ordered("<", value, high), value, high)

    return x(x, bound), emit


@intrinsic
def signed(typing: Any, value: Any, x: Any) -> Any:
    """value·sign(x), with sign(0) = 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block, size = values[0].type, x.dtype.bitwidth
        bits = ir.VectorType(ir.IntType(size), WIDTH)
        sign = builder.and_(builder.bitcast(values[1], bits), bits([1 << (size - 1)] * WIDTH))
        flipped = builder.bitcast(builder.xor(builder.bitcast(values[0], bits), sign), block)
        return builder.select(
            builder.fcmp_unordered("!=", values[1], block(None)), flipped, block(None)
        )

    return value(value, x), emit


@intrinsic
def total(typing: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block, half = values[0], WIDTH // 2
        while half:
            order = _INDICES([(lane + half) % WIDTH for lane in range(WIDTH)])
            block, half = (
                builder.fadd(block, builder.shuffle_vector(block, block, order)),
                half // 2,
            )
        return builder.extract_element(block, _INT(0))

    return x.dtype(x), emit


@intrinsic
def doubled(typing: Any, x: Any) -> Any:
    """The first half of the lanes, each twice."""
    order = _INDICES([lane // 2 for lane in range(WIDTH)])
    return x(x), lambda c, b, s, v: b.shuffle_vector(v[0], v[0], order)


@intrinsic
def pair_sums(typing: Any, x: Any) -> Any:
    """The transpose of `doubled`, in the first half of the lanes."""
    orders = [_INDICES([(2 * lane + odd) % WIDTH for lane in range(WIDTH)]) for odd in (0, 1)]
    return x(x), lambda c, b, s, v: b.fadd(*(b.shuffle_vector(v[0], v[0], o) for o in orders))


def _window(offset: int) -> Any:
    order = _INDICES(list(range(offset, offset + WIDTH)))

    def window(typing: Any, left: Any, right: Any) -> Any:
        return left(left, right), lambda c, b, s, v: b.shuffle_vector(*v, order)

    return intrinsic(window)


# Given two adjacent blocks: the right one's left neighbours, and the left one's right neighbours.
preceding, following = _window(WIDTH - 1), _window(1)


@intrinsic
def barrier(typing: Any) -> Any:
    """Orders memory between the threads that share a signal, of which a CPU has one."""
    return types.void(), lambda c, b, s, v: None


@intrinsic
def swap_float_mode(typing: Any, mode: Any) -> Any:
    """Set this thread's x86 floating-point mode, and return the old one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return values[0]
        slot = cgutils.alloca_once(builder, _INT)
        _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), slot)
        old = builder.load(slot)
        builder.store(values[0], slot)
        _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), slot)
        return old

    return types.int32(types.int32), emit
