"""The rounds of `scans` in one launch. Short signals stay in registers, and long ones stream."""

import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_blocks import Block, launch
from . import scans

LONGEST = 2048  # points in registers
STREAMED = tl.constexpr(1024)  # points at a time, beyond that
STREAMING = {"num_warps": 8, "num_stages": 1}  # no load may move across a barrier
ROUNDS = tl.constexpr(scans.ROUNDS)


@triton.jit
def larger(a: Block, b: Block) -> Block:
    return tl.maximum(a, b)


@triton.jit
def smaller(a: Block, b: Block) -> Block:
    return tl.minimum(a, b)


@triton.jit(do_not_specialize=["points"])
def kernel(
    heights: tl.tensor,
    changes: tl.tensor,
    masses: tl.tensor,
    all_sums: tl.tensor,
    bounds: tl.tensor,
    slacks: tl.tensor,
    points: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """A program solves one signal, and writes how many signs its last round changed.

    Lane i holds point i, and the cut after it. Lanes meet only in scans, gathers and sums.
    """
    row, i = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    cut = row * (points + 1) + 1 + tl.minimum(i, points - 1)  # spare lanes repeat the last
    mass, sums, bound = tl.load(masses + cut), tl.load(all_sums + cut), tl.load(bounds + cut)
    slack, before, after = tl.load(slacks + row), tl.maximum(i - 1, 0), tl.minimum(i + 1, BLOCK - 1)
    sign, x = tl.zeros_like(sums), tl.zeros_like(sums)
    changed, rounds = tl.full([], 1, tl.int32), tl.full([], 0, tl.int32)
    while (changed > 0) & (rounds < ROUNDS):
        fixed, string = (sign != 0) | (bound == 0), sums + sign * bound
        left = tl.associative_scan(tl.where(fixed & (i < points - 1), i, -1), 0, larger)
        left = tl.where(i > 0, tl.gather(left, before, 0), -1)
        right = tl.associative_scan(tl.where(fixed, i, BLOCK - 1), 0, smaller, reverse=True)
        origin = tl.where(left < 0, 0, tl.gather(string, tl.maximum(left, 0), 0))
        base = tl.where(left < 0, 0, tl.gather(mass, tl.maximum(left, 0), 0))
        x = (tl.gather(string, right, 0) - origin) / (tl.gather(mass, right, 0) - base)
        dual = origin + x * (mass - base) - sums
        excess = tl.where(fixed, 0, tl.abs(dual) - bound)
        peak = (i == 0) | (excess > tl.gather(excess, before, 0))
        added = peak & (excess >= tl.gather(excess, after, 0)) & (excess > slack)
        dropped = sign * (tl.gather(x, after, 0) - x) < 0
        changed, rounds = tl.sum((added | dropped).to(tl.int32), 0), rounds + 1
        sign = tl.where(added, tl.where(dual < 0, -1, 1), tl.where(dropped, 0, sign))
    tl.store(heights + row * points + i, x, i < points)
    tl.store(changes + row, changed)


@triton.jit(do_not_specialize=["points"])
def streaming_kernel(
    heights: tl.tensor,
    changes: tl.tensor,
    masses: tl.tensor,
    all_sums: tl.tensor,
    bounds: tl.tensor,
    slacks: tl.tensor,
    scratch: tl.tensor,
    points: tl.int32,
) -> None:
    """Like `kernel`, in three passes a round. Lanes meet only through scans and barriers.

    Point i lies between the cuts i and i + 1. A signal's scratch, which starts at zero, has four
    rows by cut: the sign, the next fixed cut, the dual, and its excess.
    """
    row, lanes, cuts = tl.program_id(0).to(tl.int64), tl.arange(0, STREAMED), points + 1
    mass, sums, bound = masses + row * cuts, all_sums + row * cuts, bounds + row * cuts
    signs, x, slack = scratch + row * 4 * cuts, heights + row * points, tl.load(slacks + row)
    rights = signs + cuts
    duals = rights + cuts
    excesses, blocks = duals + cuts, tl.cdiv(points, STREAMED)
    changed, rounds = tl.full([], 1, tl.int32), tl.full([], 0, tl.int32)
    while (changed > 0) & (rounds < ROUNDS):
        nearest = points
        for block in range(blocks):
            cut = lanes + (blocks - 1 - block) * STREAMED + 1
            inside = cut <= points
            fixed = (tl.load(signs + cut, inside, 0) != 0) | (tl.load(bound + cut, inside, 1) == 0)
            right = tl.associative_scan(tl.where(fixed, cut, nearest), 0, smaller, reverse=True)
            tl.store(rights + cut, right.to(x.dtype.element_ty), inside)
            nearest = tl.min(right, 0)
        tl.debug_barrier()

        nearest = 0
        for block in range(blocks):
            inside = lanes + block * STREAMED < points
            i = tl.minimum(lanes + block * STREAMED, points - 1)
            fixed = (tl.load(signs + i) != 0) | (tl.load(bound + i) == 0)
            left = tl.associative_scan(tl.where(fixed, i, nearest), 0, larger)
            right, nearest = tl.load(rights + i + 1).to(tl.int32), tl.max(left, 0)
            origin = tl.load(sums + left) + tl.load(signs + left) * tl.load(bound + left)
            end = tl.load(sums + right) + tl.load(signs + right) * tl.load(bound + right)
            base = tl.load(mass + left)
            height = (end - origin) / (tl.load(mass + right) - base)
            dual = origin + height * (tl.load(mass + i + 1) - base) - tl.load(sums + i + 1)
            excess = tl.where(right == i + 1, 0, tl.abs(dual) - tl.load(bound + i + 1))
            tl.store(x + i, height, inside)
            tl.store(duals + i + 1, dual, inside)
            tl.store(excesses + i + 1, excess, inside)
        tl.debug_barrier()

        changed, rounds = tl.full([], 0, tl.int32), rounds + 1
        for block in range(blocks):
            cut = lanes + block * STREAMED + 1
            inside = cut < points
            sign, excess = tl.load(signs + cut, inside, 0), tl.load(excesses + cut, inside, 0)
            before, after = (
                tl.load(excesses + cut - 1, inside, 0),
                tl.load(excesses + cut + 1, inside, 0),
            )
            added = (excess > before) & (excess >= after) & (excess > slack)
            dropped = sign * (tl.load(x + cut, inside, 0) - tl.load(x + cut - 1, inside, 0)) < 0
            side = tl.where(tl.load(duals + cut, inside, 0) < 0, -1, 1)
            changed += tl.sum((added | dropped).to(tl.int32), 0)
            tl.store(signs + cut, tl.where(added, side, tl.where(dropped, 0, sign)), inside)
        tl.debug_barrier()
    tl.store(changes + row, changed)


def configure(points: int) -> dict[str, int]:
    block = max(32, triton.next_power_of_2(points))
    return {"BLOCK": block, "num_warps": max(1, block // 128)}


def heights(mass: Tensor, sums: Tensor, bound: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    rows, points = len(sums), sums.shape[1] - 1
    x, changes = sums.new_empty(rows, points), sums.new_empty(rows)
    tensors = (value.contiguous() for value in (mass, sums, bound, slack))
    if points <= LONGEST:
        launch(kernel, (rows,), x, changes, *tensors, points, **configure(points))
    else:
        scratch = sums.new_zeros(rows, 4, points + 1)
        launch(streaming_kernel, (rows,), x, changes, *tensors, scratch, points, **STREAMING)
    return x, changes == 0
