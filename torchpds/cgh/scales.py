"""What a table's values measure, and how they become log2 ratios."""

from typing import NamedTuple

import numpy as np

from .._support.checks import one_of
from .names import scale_in

SCALES = ("log2", "ratio", "copies", "coverage")
FLOOR = 1 / 32  # a linear ratio of 0 has no logarithm


class Values(NamedTuple):
    """NaN is missing, and −∞ is no coverage. `remark` says which scale they had, or why none."""

    values: np.ndarray
    log_ratios: bool
    remark: str


def to_log_ratios(
    values: np.ndarray, names: list[str], scale: str | None, samples: np.ndarray
) -> Values:
    """`samples` has a code for each value."""
    known = values[np.isfinite(values)]
    if not len(known):
        return Values(values, True, "no values")
    said = {scale_in(name) for name in names}
    stated = said.pop() if len(said) == 1 else None
    # Control-FREEC writes −1 for a missing ratio.
    positive = bool((known[known != -1] >= 0).all())
    median = float(np.median(known[known != -1] if positive and (known != -1).any() else known))
    linear = np.mean((known < 0) & (known != -1)) < 0.25  # denoising leaves some below 0
    if scale is not None:
        one_of(scale, "scale", SCALES)
        if scale != "log2" and not linear:
            raise ValueError(f"many values are negative, so their scale is not {scale}; use log2")
    elif stated == "log10":
        return Values(values * np.log2(10), True, "log10 ratios, converted to log2")
    elif stated == "log2" and abs(median) < 3:
        scale = "log2"
    elif stated == "copies" and linear and 0.5 <= median <= 8:
        scale = "copies"
    elif stated == "ratio" and linear and 0.6 < median < 2.8:
        scale = "ratio" if median < 1.5 else "copies"  # as GATK's germline caller writes them
    elif stated != "coverage" and _like_log_ratios(known, median, positive):
        return Values(values, True, "taken as log2 ratios")
    else:
        return Values(values, False, f"not log ratios by their look (the median is {median:.3g})")
    if scale == "log2":
        return Values(values, True, "log2 ratios")
    return _converted(np.where(values == -1, np.nan, values), scale, samples)


def _like_log_ratios(known: np.ndarray, median: float, positive: bool) -> bool:
    near_zero = abs(median) < (0.25 if positive else 1)
    return near_zero and bool(np.percentile(np.abs(known), 75) < 2.5)


def _converted(values: np.ndarray, scale: str, samples: np.ndarray) -> Values:
    if scale != "coverage":
        normal, what = (1, "linear ratios") if scale == "ratio" else (2, "copy numbers, normally 2")
        return Values(np.log2((values / normal).clip(FLOOR)), True, f"{what}, converted to log2")
    result = np.where(values <= 0, -np.inf, np.nan)
    for sample in np.unique(samples):
        if (covered := (samples == sample) & (values > 0) & np.isfinite(values)).any():
            result[covered] = np.log2(values[covered] / np.median(values[covered]))
    return Values(result, True, "coverage, converted to log2 ratios to each sample's median")
