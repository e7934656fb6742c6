"""The exact fused LASSO, by dynamic programming along the chain (after Johnson, 2013).

The least cost of the first i points, as a function of xᵢ, has a derivative that is increasing and
piecewise linear. Its knots lie in a double-ended queue. Each point adds a line to it, and a jump at
zero for μ; each edge clips it to ±ν, which drops knots at both ends and adds one at each. The jump
always lands on the same knot, so the time is linear whatever the penalties and weights.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.compiling import entry, inner
from ..runtime.threads import share

# The taut string is the faster method on most signals, but quadratic on some. After reading each
# point this many times on average, it hands over to the dynamic program.
REREADS = 24
# A knot's columns: where it lies, and how the line changes there, read from left to right.
AT, SLOPE, OFFSET = range(3)
LOW, HIGH = range(2)


@inner
def _crossing(slope: float, offset: float, level: float, low: float, high: float) -> float:
    """Where a line reaches `level` between two knots; the far one, if it jumps there instead."""
    return min(max((level - offset) / slope, low), high) if slope > 0 else high


@inner
def _dynamic_program(
    signal: Any, weight: Any, mu: Any, nu: Any, x: Any, knots: Any, bounds: Any
) -> None:
    """Any weights and penalties. `bounds` gets the range that each point is clipped to."""
    n = len(signal)
    w_step, mu_step, nu_step = int(len(weight) > 1), int(len(mu) > 1), int(len(nu) > 1)
    head, tail, zero = 2 * n + 1, 2 * n, -1  # the queue's ends, and the knot at zero
    left_slope = left = right_slope = right = poison = 0.0
    for i in range(n):
        w, m = np.float64(weight[i * w_step]), np.float64(mu[i * mu_step])
        pull, level = w * signal[i], np.float64(nu[i * nu_step]) if i < n - 1 else 0.0
        poison += 0 * (pull + m + level)
        left_slope, left = left_slope + w, left - pull - m
        right_slope, right = right_slope + w, right - pull + m
        if m > 0 or mu_step:
            if not head <= zero <= tail:  # it was clipped away, so zero is beyond an end
                if head > tail or knots[head, AT] >= 0:
                    zero = head = head - 1
                else:
                    zero = tail = tail + 1
                knots[zero, AT] = knots[zero, SLOPE] = knots[zero, OFFSET] = 0.0
            knots[zero, OFFSET] += 2 * m

        low = -np.inf
        if left_slope > 0 or left < -level:
            while head <= tail and left_slope * knots[head, AT] + left < -level:
                low = knots[head, AT]
                left_slope, left = left_slope + knots[head, SLOPE], left + knots[head, OFFSET]
                head += 1
            if left_slope * low + left < -level or low == -np.inf:
                low = _crossing(
                    left_slope, left, -level, low, knots[head, AT] if head <= tail else np.inf
                )
        high = np.inf
        if right_slope > 0 or right > level:
            while head <= tail and right_slope * knots[tail, AT] + right > level:
                high = knots[tail, AT]
                right_slope, right = right_slope - knots[tail, SLOPE], right - knots[tail, OFFSET]
                tail -= 1
            if right_slope * high + right > level or high == np.inf:
                high = -_crossing(
                    right_slope, -right, -level, -high, -knots[tail, AT] if head <= tail else -low
                )
        if not head <= zero <= tail:
            zero = -1
        if low > -np.inf:
            head -= 1
            knots[head, AT], knots[head, SLOPE], knots[head, OFFSET] = low, left_slope, left + level
            left_slope, left = 0.0, -level
        if high < np.inf:
            tail += 1
            knots[tail, AT], knots[tail, SLOPE], knots[tail, OFFSET] = (
                high,
                -right_slope,
                level - right,
            )
            right_slope, right = 0.0, level
        if level == 0:  # the chain breaks here: start afresh, with no rounding carried over
            head, tail, zero = 2 * n + 1, 2 * n, -1
            left_slope = left = right_slope = right = 0.0
            low = high = low if low > -np.inf else min(high, 0.0)
        bounds[i, LOW], bounds[i, HIGH] = low, high
    value = 0.0
    for i in range(n - 1, -1, -1):
        value = min(max(value, bounds[i, LOW]), bounds[i, HIGH])
        x[i] = value + poison


@inner
def _taut_string(signal: Any, mu: float, nu: Any, weight: float, x: Any, inverses: Any) -> bool:
    """Uniform weights and μ, piece by piece (after Condat, 2013). False if it gave up.

    A piece's height must keep the dual within ±ν at each point. When no height does, the piece
    ends where the violated bound was last attained, and the points after that are read again.
    """
    n, nu_step, scale = np.uint64(len(signal)), np.uint64(len(nu) > 1), 1 / weight
    one, first, dual, budget = np.uint64(1), np.uint64(0), 0.0, REREADS * len(signal)
    while first < n:
        low, high, summed, i = -np.inf, np.inf, dual, first
        at_low = at_high = first
        while True:
            summed += signal[i]
            room = nu[i * nu_step] * scale if i + one < n else 0.0
            floor, ceiling = (
                (summed - room) * inverses[i - first],
                (summed + room) * inverses[i - first],
            )
            if not (ceiling >= low and floor <= high and i + one < n):
                break
            at_low, at_high = i if floor >= low else at_low, i if ceiling <= high else at_high
            low, high, i = max(low, floor), min(high, ceiling), i + one
        budget -= int(np.int64(i - first))
        if budget < 0 or not np.isfinite(floor + mu):
            return False
        height, last = floor, i
        if ceiling < low:
            height, last, dual = low, at_low, nu[at_low * nu_step] * scale
        elif floor > high:
            height, last, dual = high, at_high, -nu[at_high * nu_step] * scale
        x[first : last + one] = height - min(max(height, -mu * scale), mu * scale)
        first = last + one
    return True


@entry
def _solve(signal: Any, weight: Any, mu: Any, nu: Any, x: Any, first: int, stop: int) -> None:
    n = signal.shape[1]
    knots, bounds = np.empty((4 * n + 4, 3)), np.empty((n, 2))
    inverses = 1 / np.arange(1, n + 1)
    for row in range(first, stop):
        w, m, v = weight[row % len(weight)], mu[row % len(mu)], nu[row % len(nu)]
        uniform = len(w) == 1 and len(m) == 1 and w[0] > 0
        if not (
            uniform
            and _taut_string(signal[row], np.float64(m[0]), v, np.float64(w[0]), x[row], inverses)
        ):
            _dynamic_program(signal[row], w, m, v, x[row], knots, bounds)


def _arrays(*tensors: Tensor) -> list[Any]:
    return [np.ascontiguousarray(value.numpy(force=True)) for value in tensors]


def solve(signal: Tensor, weight: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
    arrays = _arrays(signal, weight, mu, nu)
    x = np.empty_like(arrays[0])
    if x.size:
        share(lambda first, stop: _solve(*arrays, x, first, stop), len(x), 30 * x.shape[1])
    return torch.from_numpy(x).to(signal.device)


@entry
def _gradients(given: Any, results: Any, first: int, stop: int) -> None:
    """A piece's height is a ratio of two sums, so all its inputs share one factor, `pull`.

    A result with no columns is not wanted, and one with a single column is a sum.
    """
    (gradient, xs, signals, weights, mus, nus), (d_signal, d_weight, d_mu, d_nu) = given, results
    n = np.uint64(xs.shape[1])
    w_step, mu_step = np.uint64(weights.shape[1] > 1), np.uint64(mus.shape[1] > 1)
    nu_step, one = np.uint64(nus.shape[1] > 1), np.uint64(1)
    for row in range(first, stop):
        x, weight = xs[row], weights[row % len(weights)]
        mu, nu = mus[row % len(mus)], nus[row % len(nus)]
        begin, last_pull = np.uint64(0), 0.0
        while begin < n:
            end, height = begin + one, x[begin]
            while end < n and x[end] == height and nu[(end - one) * nu_step] != 0:
                end += one
            summed = mass = sparsity = 0.0
            for i in range(begin, end):
                summed += gradient[row, i]
                mass += weight[i * w_step]
                sparsity += mu[i * mu_step]
            held = mass == 0 or (height == 0 and sparsity > 0)  # with no data, or at zero
            pull = (0.0 if held else summed / mass) + 0 * height
            if d_signal.shape[1]:
                for i in range(begin, end):
                    d_signal[row, i] = weight[i * w_step] * pull
            if d_weight.shape[1]:
                for i in range(begin, end):
                    d_weight[row, i * w_step] += (signals[row, i] - height) * pull
            if d_mu.shape[1] == 1:
                d_mu[row, 0] -= np.sign(height) * pull * (end - begin)
            elif d_mu.shape[1]:
                d_mu[row, begin:end] = -np.sign(height) * pull
            if d_nu.shape[1] and begin:
                jump = np.sign(height - x[begin - one])
                d_nu[row, (begin - one) * nu_step] += jump * (last_pull - pull)
            begin, last_pull = end, pull


def backward(
    gradient: Tensor,
    x: Tensor,
    signal: Tensor,
    weight: Tensor,
    mu: Tensor,
    nu: Tensor,
    wanted: Sequence[bool],
) -> tuple[Tensor, ...]:
    given = tuple(_arrays(gradient, x, signal, weight, mu, nu))
    widths = [value.shape[1] * need for value, need in zip((signal, weight, mu, nu), wanted)]
    results = tuple(np.zeros((len(x), width), given[0].dtype) for width in widths)
    share(lambda first, stop: _gradients(given, results, first, stop), len(x), 5 * x.shape[1])
    return tuple(map(torch.from_numpy, results))
