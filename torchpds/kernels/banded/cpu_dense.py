"""The first iterations of `solve` on small dense programs, each on its own until it settles.

It is cpu_run.py's iteration with all rows in one matrix, and needs no gradients. A sample's
matrices then stay in the processor's cache, and no sample waits for the slowest.
"""

import math
from typing import Any

import numpy as np

from ..runtime.compiling import entry, inner, shared
from ..runtime.numba_blocks import WIDTH, address, load_between, store_first, zeros
from .cpu_rows import resolve, review
from .layout import FIRST_STEP


@inner
def _add(out: Any, factor: float, v: Any) -> None:
    for j in range(len(out)):
        out[j] += factor * v[j]


@shared
def _add_products(out: Any, factors: Any, matrix: Any, start: int) -> None:
    """out += factors @ matrix, from column `start` on. Two sums overlap their waits."""
    n, count = len(out), len(factors)
    for j in range(start, n, WIDTH):
        column, size = address(matrix) + j, min(WIDTH, n - j)
        even, odd = load_between(address(out) + j, 0, size), zeros(column)
        for i in range(0, count - 1, 2):
            even += factors[i] * load_between(column + i * n, 0, size)
            odd += factors[i + 1] * load_between(column + (i + 1) * n, 0, size)
        if count % 2:
            even += factors[count - 1] * load_between(column + (count - 1) * n, 0, size)
        store_first(address(out) + j, even + odd, size)


@shared
def _factorise(run: Any, C: Any, Ct: Any, P: Any, ridge: Any, steps: Any, lower: Any) -> None:
    """The Cholesky factor of Cᵀ·diag(steps)·C + P + ridge, mirrored above the diagonal."""
    n, weighted = len(P), np.empty(max(len(P), len(steps)))
    upper = np.zeros((n, n))
    for j in range(n):
        row = upper[j]
        for i in range(len(steps)):
            weighted[i] = steps[i] * Ct[j, i]
        _add(row, 1.0, P[j])
        _add_products(row, weighted[: len(steps)], C, j)
        row[j] += ridge[j] + run.ridge * row[j]
        for i in range(j):
            weighted[i] = -lower[j, i]
        _add_products(row, weighted[:j], upper, j)
        inverse = 1 / math.sqrt(row[j])
        for i in range(j, n):
            row[i] = lower[i, j] = lower[j, i] = row[i] * inverse


@shared
def _solve(factor: Any, v: Any) -> None:
    for j in range(len(v)):
        v[j] /= factor[j, j]
        _add(v[j + 1 :], -v[j], factor[j, j + 1 :])
    for j in range(len(v) - 1, -1, -1):
        v[j] /= factor[j, j]
        _add(v[:j], -v[j], factor[j, :j])


@shared
def _settle(
    run: Any, shares: Any, C: Any, P: Any, rows: Any, columns: Any, steps: Any, s: Any
) -> int:  # fmt: skip
    (m, n), Ct = C.shape, np.ascontiguousarray(C.T)
    z, furthest, slope, ridge, spread = columns[0], columns[1], columns[2], columns[3], columns[4]
    relaxation, load, settled = shares
    factor, u, Lu, v, Lz = np.empty((n, n)), np.empty(n), np.empty(m), np.empty(m), np.zeros(m)
    then, now, earlier = np.empty((2, m)), np.empty((2, m)), z.copy()
    _add_products(Lz, z, Ct, 0)
    for i in range(m):
        then[0, i], then[1, i] = Lz[i], s[i]
    for t in range(len(run.reviews)):
        if run.reviews[t]:
            change = size = 0.0
            for j in range(n):
                change += (z[j] - earlier[j]) ** 2 / spread[j]
                size += z[j] ** 2 / spread[j]
                earlier[j], furthest[j] = z[j], max(furthest[j], abs(z[j]))
            for i in range(m):
                change += (now[1, i] - then[1, i]) ** 2 / rows[FIRST_STEP, i]
                size += now[1, i] ** 2 / rows[FIRST_STEP, i]
            if not change > settled**2 * size:
                return t
            review(run, rows, m, steps, then, now, steps)
            then, now = now, then
        if t == 0 or run.reviews[t]:
            for i in range(m):
                v[i] = load * steps[i]
            _factorise(run, C, Ct, P, ridge, v, factor)
        u[:], Lu[:], Lz[:] = 0.0, 0.0, 0.0
        _add(u, 1.0, slope)
        _add_products(u, z, P, 0)
        _add_products(u, s, C, 0)
        _solve(factor, u)
        _add_products(Lu, u, Ct, 0)
        _add_products(Lz, z, Ct, 0)
        for i in range(m):
            v[i] = Lz[i] - Lu[i] + s[i] / steps[i]
        resolve(rows, m, v, steps, now[0], now[1])
        for i in range(m):
            s[i] += relaxation * (now[1, i] - s[i] - steps[i] * Lu[i])
        _add(z, -relaxation, u)
    return len(run.reviews)


@entry
def settle(
    run: Any, shares: Any, C: Any, P: Any, rows: Any, columns: Any, steps: Any, s: Any, counts: Any,
    first: int, stop: int,
) -> None:  # fmt: skip
    """It changes `steps`, `s`, and the first two of `columns`, and counts the iterations.

    Those are z, its largest magnitudes so far, c, the ridge, and the unknowns' squared units.
    `shares` are λ, the load, and the relative change between reviews at which a sample stops. The
    batch may share C, and P.
    """
    for i in range(first, stop):
        matrices = C[i % len(C)], P[i % len(P)]
        counts[i] = _settle(
            run, shares, matrices[0], matrices[1], rows[i], columns[i], steps[i], s[i]
        )
