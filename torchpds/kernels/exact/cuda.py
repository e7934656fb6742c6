"""The rounds of `scans`, with a signal in a GPU's registers."""

import triton
import triton.language as tl
from torch import Tensor

from ..runtime.triton_blocks import Block, launch
from . import scans

LONGEST = 2048  # points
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


def configure(points: int) -> dict[str, int]:
    block = max(32, triton.next_power_of_2(points))
    return {"BLOCK": block, "num_warps": max(1, block // 128)}


def heights(mass: Tensor, sums: Tensor, bound: Tensor, slack: Tensor) -> tuple[Tensor, Tensor]:
    rows, points = len(sums), sums.shape[1] - 1
    if points > LONGEST:
        return scans.heights(mass, sums, bound, slack)
    x, changes = sums.new_empty(rows, points), sums.new_empty(rows)
    tensors = (value.contiguous() for value in (mass, sums, bound, slack))
    launch(kernel, (rows,), x, changes, *tensors, points, **configure(points))
    return x, changes == 0
