"""`learned_value` and `from_fractions` again, with their adjoints. Both compilers take this source.

The steps are those of a complete graph or a tree, with a field of ℓ = 1 on each edge, and one ‖L‖.
With f for the fractions, aₖ² for the edges' capacities, and a² for the least of those:

    γ = 2 f_γ a² (α + κ)      λ = f_λ (1 − α)      ηₖ = fₖ (1 + α) (aₖ² / (f_γ a²) − 1) / (2‖L‖²)
"""

from typing import Any

from ..runtime.compiling import inner
from ..runtime.numba_blocks import Pointer, exp, read_double, write
from ..signals.layout import ETA, GAMMA, RELAXATION
from .layout import ALPHA, ETA_SHARE, GAMMA_SHARE, RELAXATION_SHARE, Range


@inner
def weight(raw: Pointer, scale: Pointer, ceiling: float, largest: float) -> Any:
    """A learned weight, and its derivative."""
    exponent, size = read_double(raw), abs_of(read_double(scale))
    value = size * exp(ceiling if exponent > ceiling else exponent)
    slope = 0 * size if exponent > ceiling else value
    if size == 0:
        value, slope = abs_of(exponent), (size - 1 if exponent < 0 else size + 1)
    if value > largest:
        value, slope = largest, 0 * largest
    return value, slope


@inner
def abs_of(value: float) -> float:
    return -value if value < 0 else value


@inner
def fraction(logit: Pointer, limits: Range) -> float:
    return limits.margin + (1 - 2 * limits.margin) / (1 + exp(-read_double(logit)))


@inner
def through_sigmoid(d_share: float, share: float, limits: Range) -> float:
    return d_share * (share - limits.margin) * (1 - limits.margin - share) / (1 - 2 * limits.margin)


@inner
def capacity_ratio(k: int, limits: Range) -> float:
    """aₖ² / a²."""
    hearers = 1 + limits.complete * (limits.agents - k - 1) + 0 * limits.margin
    return 2 * hearers / (hearers + 1)


@inner
def gamma_limit(alpha: float, limits: Range) -> float:
    return (2 + limits.complete * (limits.agents - 1)) * (alpha + limits.kappa)


@inner
def fill_steps(all_logits: Pointer, table: Pointer, limits: Range, t: int) -> None:
    """Iteration t's steps. Past the last row of logits, that row stays."""
    logits = all_logits + min(t, limits.rows - 1) * (ETA_SHARE + limits.agents)
    steps = table + t * (ETA + limits.agents)
    alpha, share = fraction(logits + ALPHA, limits), fraction(logits + GAMMA_SHARE, limits)
    write(steps + GAMMA, share * gamma_limit(alpha, limits))
    write(steps + RELAXATION, fraction(logits + RELAXATION_SHARE, limits) * (1 - alpha))
    for k in range(limits.agents):
        limit = (1 + alpha) * (capacity_ratio(k, limits) / share - 1) / (2 * limits.squared_norm)
        write(steps + ETA + k, fraction(logits + ETA_SHARE + k, limits) * limit)


@inner
def gathered(d_table: Pointer, column: int, limits: Range, row: int) -> float:
    """A step's gradient, summed over the iterations that use this row of logits."""
    stop = limits.iterations if row == limits.rows - 1 else min(row + 1, limits.iterations)
    total = 0 * limits.margin
    for t in range(row, stop):
        total += read_double(d_table + t * (ETA + limits.agents) + column)
    return total


@inner
def fill_gradients(
    d_table: Pointer, all_logits: Pointer, d_all_logits: Pointer, limits: Range, row: int
) -> None:
    logits = all_logits + row * (ETA_SHARE + limits.agents)
    d_logits = d_all_logits + row * (ETA_SHARE + limits.agents)
    alpha, share = fraction(logits + ALPHA, limits), fraction(logits + GAMMA_SHARE, limits)
    relaxation = fraction(logits + RELAXATION_SHARE, limits)
    d_gamma = gathered(d_table, GAMMA, limits, row)
    d_relaxation = gathered(d_table, RELAXATION, limits, row)
    d_share = d_gamma * gamma_limit(alpha, limits)
    d_alpha = d_share * share / (alpha + limits.kappa) - d_relaxation * relaxation
    for k in range(limits.agents):
        own, ratio = fraction(logits + ETA_SHARE + k, limits), capacity_ratio(k, limits) / share
        d_eta = gathered(d_table, ETA + k, limits, row) / (2 * limits.squared_norm)
        d_alpha += d_eta * own * (ratio - 1)
        d_share -= d_eta * own * (1 + alpha) * ratio / share
        d_own = d_eta * (1 + alpha) * (ratio - 1)
        write(d_logits + ETA_SHARE + k, through_sigmoid(d_own, own, limits))
    write(d_logits + ALPHA, through_sigmoid(d_alpha, alpha, limits))
    write(d_logits + GAMMA_SHARE, through_sigmoid(d_share, share, limits))
    d_own = d_relaxation * (1 - alpha)
    write(d_logits + RELAXATION_SHARE, through_sigmoid(d_own, relaxation, limits))
