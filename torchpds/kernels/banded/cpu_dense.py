"""The first iterations of `solve` on small dense programs, each on its own until it settles.

It is cpu_run.py's iteration with all rows in one matrix, and needs no gradients. A sample's
matrices then stay in the processor's cache, and no sample waits for the slowest.
"""

import math
from typing import Any

import numpy as np

from ..runtime.compiling import entry, inner, shared
from .cpu_rows import resolve, review
from .layout import FIRST_STEP


@inner
def _add(out: Any, factor: float, v: Any) -> None:
    for j in range(len(out)):
        out[j] += factor * v[j]


@shared
def _add_products(out: Any, factors: Any, matrix: Any) -> None:
    """out += factors @ matrix. Four rows at a time halve the traffic to memory."""
    whole = len(factors) // 4 * 4
    for i in range(0, whole, 4):
        a, b, c, d = factors[i], factors[i + 1], factors[i + 2], factors[i + 3]
        if a != 0 or b != 0 or c != 0 or d != 0:
            for j in range(len(out)):
                pair = a * matrix[i, j] + b * matrix[i + 1, j]
                out[j] += pair + (c * matrix[i + 2, j] + d * matrix[i + 3, j])
    for i in range(whole, len(factors)):
        _add(out, factors[i], matrix[i])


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
        _add_products(row, weighted[: len(steps)], C)
        row[j] += ridge[j] + run.ridge * row[j]
        for i in range(j):
            weighted[i] = -lower[j, i]
        _add_products(row, weighted[:j], upper)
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
    _add_products(Lz, z, Ct)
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
        _add_products(u, z, P)
        _add_products(u, s, C)
        _solve(factor, u)
        _add_products(Lu, u, Ct)
        _add_products(Lz, z, Ct)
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
