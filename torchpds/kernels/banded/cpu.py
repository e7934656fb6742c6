"""LDLᵀ of banded matrices, one for each line.

A table holds entry (j, j + o) at [o, j]. The factors hold 1/D in row 0, and Lᵀ in the others.
"""

from typing import Any

import numpy as np

from ..runtime.compiling import entry

TOGETHER = 8  # lines. Each step waits for the one before, so the processor gets several to overlap.


@entry
def factorise(factors: Any, first: int, stop: int) -> None:
    """In place of the tables."""
    width, n = factors.shape[1] - 1, factors.shape[2]
    for start in range(first, stop, TOGETHER):
        for j in range(n):
            for line in range(start, min(start + TOGETHER, stop)):
                inverse = factors[line, 0, j] = 1 / factors[line, 0, j]
                reach = min(width, n - 1 - j)
                for a in range(1, reach + 1):
                    multiple = factors[line, a, j] * inverse
                    for b in range(a, reach + 1):
                        factors[line, b - a, j + a] -= multiple * factors[line, b, j]
                    factors[line, a, j] = multiple


@entry
def solve(factors: Any, right: Any, solution: Any, first: int, stop: int) -> None:
    width, n = factors.shape[1] - 1, factors.shape[2]
    work = np.empty((n, TOGETHER))
    for start in range(first, stop, TOGETHER):
        count = min(TOGETHER, stop - start)
        for j in range(n):
            for k in range(count):
                value = np.float64(right[start + k, j])
                for a in range(1, min(width, j) + 1):
                    value -= factors[start + k, a, j - a] * work[j - a, k]
                work[j, k] = value
        for j in range(n - 1, -1, -1):
            for k in range(count):
                value = work[j, k] * factors[start + k, 0, j]
                for a in range(1, min(width, n - 1 - j) + 1):
                    value -= factors[start + k, a, j] * work[j + a, k]
                work[j, k] = solution[start + k, j] = value
