"""LDLᵀ of banded matrices, one for each line.

A table holds entry (j, j + o) at [o, j]. The factors hold 1/D in row 0, and Lᵀ in the others.
"""

from typing import Any

import numpy as np

from ..runtime.compiling import entry, shared


@shared
def factorise_line(factors: Any) -> None:
    """In place of the table."""
    width, n = factors.shape[0] - 1, factors.shape[1]
    for j in range(n):
        inverse = factors[0, j] = 1 / factors[0, j]
        reach = min(width, n - 1 - j)
        for a in range(1, reach + 1):
            multiple = factors[a, j] * inverse
            for b in range(a, reach + 1):
                factors[b - a, j + a] -= multiple * factors[b, j]
            factors[a, j] = multiple


@shared
def solve_line(factors: Any, v: Any) -> None:
    """In place. Each entry waits for its neighbour, which therefore stays in a register."""
    width, n = factors.shape[0] - 1, factors.shape[1]
    inverses, nearest, coupled = factors[0], factors[min(width, 1)], min(width, 1) * 1.0
    last = v[0]
    for j in range(1, n):
        value = v[j]
        for a in range(2, min(width, j) + 1):
            value -= factors[a, j - a] * v[j - a]
        last = v[j] = value - coupled * nearest[j - 1] * last
    last = v[n - 1] = last * inverses[n - 1]
    for j in range(n - 2, -1, -1):
        value = v[j] * inverses[j]
        for a in range(2, min(width, n - 1 - j) + 1):
            value -= factors[a, j] * v[j + a]
        last = v[j] = value - coupled * nearest[j] * last


@entry
def factorise(factors: Any, first: int, stop: int) -> None:
    for line in range(first, stop):
        factorise_line(factors[line])


@entry
def solve(factors: Any, right: Any, solution: Any, first: int, stop: int) -> None:
    v = np.empty(factors.shape[2])
    for line in range(first, stop):
        for j in range(len(v)):
            v[j] = right[line, j]
        solve_line(factors[line], v)
        for j in range(len(v)):
            solution[line, j] = v[j]
