"""Reads and writes cells, one for each lane of a block.

A *cell* is four numbers in a row: the pixels at the corners of a square. One load fetches them, and
shuffles turn a block's cells into four blocks, one for each corner. That is several times faster
than the processor's own gather, and x86 has no scatter below AVX-512.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from ..runtime.numba_blocks import WIDTH, intrinsic

CORNERS = 4
_INT = ir.IntType(32)


def _shuffled(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(order))(order))


def _transposed(builder: Any, blocks: list[Any]) -> list[Any]:
    """Four blocks as 4 × 4 matrices side by side, each of them transposed."""

    def mixed(a: Any, b: Any, pattern: tuple[int, ...]) -> Any:
        order = [at + k % 4 + WIDTH * (k // 4) for at in range(0, WIDTH, 4) for k in pattern]
        return _shuffled(builder, a, b, order)

    halves = [
        [mixed(a, b, pattern) for a, b in (blocks[:2], blocks[2:])]
        for pattern in [(0, 4, 1, 5), (2, 6, 3, 7)]
    ]
    return [mixed(a, b, pattern) for a, b in halves for pattern in [(0, 1, 4, 5), (2, 3, 6, 7)]]


def _addresses(builder: Any, pointer: Any, offsets: Any) -> list[Any]:
    whole = builder.fptosi(offsets, ir.VectorType(_INT, WIDTH))
    cell = ir.VectorType(offsets.type.element, CORNERS).as_pointer()
    lanes = (builder.extract_element(whole, _INT(lane)) for lane in range(WIDTH))
    return [builder.bitcast(builder.gep(pointer, [lane]), cell) for lane in lanes]


@intrinsic
def floor(typing: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        name = f"llvm.floor.v{WIDTH}{kind.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, values)

    return x(x), emit


@intrinsic
def read_cells(typing: Any, pointer: Any, offsets: Any) -> Any:
    """The four corners of the cells at a block of offsets, which are whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell = ir.VectorType(values[1].type.element, CORNERS)
        parts = [builder.load(at, align=4, typ=cell) for at in _addresses(builder, *values)]
        while len(parts) > CORNERS:  # until block k holds the cells k, k + 4, …
            order = list(range(2 * parts[0].type.count))
            firsts = [k for k in range(len(parts)) if k % 8 < 4]
            parts = [_shuffled(builder, parts[k], parts[k + 4], order) for k in firsts]
        return context.make_tuple(builder, signature.return_type, _transposed(builder, parts))

    return types.UniTuple(offsets, CORNERS)(pointer, offsets), emit


@intrinsic
def add_to_cells(typing: Any, pointer: Any, offsets: Any, corners: Any) -> Any:
    """The adjoint of `read_cells`. Lanes may share a cell."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        blocks = _transposed(builder, cgutils.unpack_tuple(builder, values[2]))
        for lane, at in enumerate(_addresses(builder, *values[:2])):
            block, first = blocks[lane % 4], lane // 4 * 4
            cell = _shuffled(builder, block, block, list(range(first, first + CORNERS)))
            builder.store(builder.fadd(builder.load(at, align=4, typ=cell.type), cell), at, align=4)

    return types.void(pointer, offsets, corners), emit
