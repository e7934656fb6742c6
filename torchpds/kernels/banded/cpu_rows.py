"""One composite's rows on one line: its operator, its resolvent and its review, and their reverses.

A name that begins with `d_` holds the gradient of the loss in what follows the prefix.
"""

import math
from typing import Any

from ..runtime.compiling import inner, shared
from .layout import ABOVE, BELOW, ENTRIES, FIRST_STEP, LOWER, UPPER

FREE, KINK, SLOPE = range(3)
WAITS, SATURATED, RETURNING, RATIO, LIMITED = range(5)


@inner
def _overlap(band: Any, a: int, n: int) -> tuple[int, int, int]:
    """The rows whose entry a lies within x, and the index of x that the first of them reads."""
    shift = band[0] + a
    low = max(0, -shift)
    return low, max(low, min(band[2], n - shift)), low + shift


@shared
def apply(rows: Any, band: Any, x: Any, out: Any) -> None:
    out[:] = 0.0
    for a in range(band[1]):
        low, high, j = _overlap(band, a, len(x))
        target, entries, source = out[low:high], rows[ENTRIES + a, low:high], x[j:]
        for i in range(high - low):
            target[i] += entries[i] * source[i]


@shared
def add_adjoint(rows: Any, band: Any, y: Any, out: Any) -> None:
    for a in range(band[1]):
        low, high, j = _overlap(band, a, len(out))
        target, entries, source = out[j:], rows[ENTRIES + a, low:high], y[low:high]
        for i in range(high - low):
            target[i] += entries[i] * source[i]


@shared
def add_outer(d_rows: Any, band: Any, y: Any, x: Any) -> None:
    """The gradient of ⟨y, Lx⟩ in the entries."""
    for a in range(band[1]):
        low, high, j = _overlap(band, a, len(x))
        target, left, right = d_rows[ENTRIES + a, low:high], y[low:high], x[j:]
        for i in range(high - low):
            target[i] += left[i] * right[i]


@shared
def add_gram(rows: Any, band: Any, steps: Any, load: float, table: Any) -> None:
    for a in range(band[1]):
        low, high, j = _overlap(band, a, table.shape[1])
        own, left = steps[low:high], rows[ENTRIES + a, low:high]
        for b in range(a, band[1]):
            target, right = table[b - a, j:], rows[ENTRIES + b, low:high]
            for i in range(high - low):
                target[i] += load * own[i] * (left[i] * right[i])


@inner
def _piece(rows: Any, i: int, v: float, step: float) -> tuple[int, bool, float, float]:
    """Where the resolvent of φ/step lands, on which side, and its y and subgradient."""
    lower, upper, below, above = rows[LOWER, i], rows[UPPER, i], rows[BELOW, i], rows[ABOVE, i]
    left = v < lower
    nearest, limit = lower if left else upper if v >= upper else v, -below if left else above
    free, pull = (v < upper) & (v >= lower), step * (v - nearest)
    rests = free | (abs(pull) < abs(limit))  # no branch here, as none could be predicted
    dual, y = limit + 0 * pull, v - limit / step + 0 * pull  # which keep a NaN
    return (1 - free) * (2 - rests), left, nearest if rests else y, pull if rests else dual


@shared
def resolve(rows: Any, count: int, v: Any, steps: Any, y: Any, dual: Any) -> None:
    for i in range(count):
        _, _, y[i], dual[i] = _piece(rows, i, v[i], steps[i])


@shared
def resolve_back(
    rows: Any, count: int, v: Any, steps: Any, d_y: Any, d_dual: Any, d_rows: Any, d_steps: Any
) -> None:
    """The gradient in v replaces that in y."""
    for i in range(count):
        step, g_y, g_dual = steps[i], d_y[i], d_dual[i]
        kind, left, _, dual = _piece(rows, i, v[i], step)
        if kind == KINK:
            d_y[i] = step * g_dual
            d_steps[i] += g_dual * dual / step
            d_rows[LOWER if left else UPPER, i] += g_y - step * g_dual
        elif kind == SLOPE:
            d_steps[i] += g_y * dual / (step * step)
            d_rows[BELOW if left else ABOVE, i] += (g_dual - g_y / step) * (-1 if left else 1)


@inner
def _loudest(rows: Any, count: int, then: Any, now: Any) -> float:
    most = 0.0
    for i in range(count):
        most = max(most, (now[1, i] - then[1, i]) ** 2 / rows[FIRST_STEP, i])
    return most


@inner
def _verdict(
    run: Any, first: float, step: float, then: Any, now: Any, i: int, loudest: float
) -> tuple[int, float]:
    """preconditioning/rule.py, for one row. `then` and `now` hold y, and then the dual."""
    dual, primal = abs(now[1, i] - then[1, i]), step * abs(now[0, i] - then[0, i])
    least = run.rounding * (abs(now[1, i]) + step * abs(now[0, i]))
    away = math.sqrt(step / first)
    down, up = run.most * max(away, 1.0), run.most / min(away, 1.0)
    waits = max(dual, primal) <= least + run.faint * math.sqrt(first * loudest)
    rises, falls = dual > up * primal, primal > down * dual
    free, bounded = dual / primal, up if rises else 1 / down
    returns = (rises & (away < 1)) | (falls & (away > 1))
    kind = WAITS if waits else RETURNING if returns else SATURATED if rises | falls else RATIO
    new = step * (1.0 if waits else bounded if rises | falls else free)
    limited = min(max(new, run.lowest * first), run.highest * first)
    return kind if limited == new else LIMITED, limited


@shared
def review(run: Any, rows: Any, count: int, steps: Any, then: Any, now: Any, out: Any) -> None:
    loudest = _loudest(rows, count, then, now)
    for i in range(count):
        out[i] = _verdict(run, rows[FIRST_STEP, i], steps[i], then, now, i, loudest)[1]


@shared
def review_back(
    run: Any, rows: Any, count: int, steps: Any, then: Any, now: Any,
    d_rows: Any, d_steps: Any, d_seen: Any, d_now: Any,
) -> None:  # fmt: skip
    """`d_steps` and `d_seen` go from after the review to before it."""
    loudest = _loudest(rows, count, then, now)
    for i in range(count):
        first = rows[FIRST_STEP, i]
        kind, new = _verdict(run, first, steps[i], then, now, i, loudest)
        d_log = d_steps[i] * new
        of_first = 1.0 if kind == LIMITED else 0.5 if kind == RETURNING else 0.0
        d_rows[FIRST_STEP, i] += of_first * d_log / first
        d_steps[i] = 0.0 if kind == RATIO else (1 - of_first) * d_log / steps[i]
        for part in range(2):
            d_move = (
                (2 * part - 1) * d_log / (now[part, i] - then[part, i]) if kind == RATIO else 0.0
            )
            d_now[part, i], d_seen[part, i] = d_seen[part, i] + d_move, -d_move
