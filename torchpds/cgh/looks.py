"""What the cells of a column look like, whatever its name."""

import re

import numpy as np
import pandas as pd

from . import cells
from .table import Table

REGION = re.compile(
    r"\s*(\w[\w.]*?):([\d,]+)(?:(?:-|–|\.\.|_)([\d,]+))?\s*|\s*(chr\w+?)[_-](\d+)(?:[_-](\d+))?\s*"
)
_DECIMALS = re.compile(r"\s*[+\-−]?\d+[.,]00+\s*")
_NUMBERED = re.compile(r"[1-9]\d?")


def some_cells(table: Table, column: int) -> np.ndarray:
    values = table.columns[column]
    values = values[~table.ignored] if np.any(table.ignored) else values
    return values[:: max(1, len(values) // 2000)]


def some_numbers(table: Table, column: int, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    return cells.numbers(some_cells(table, column), whole)


def kind(table: Table, column: int) -> str:
    """One of "text", "empty", "real" and "whole"."""
    values, wrong = some_numbers(table, column)
    known = values[np.isfinite(values)]
    if wrong.sum() > len(known):
        return "text"
    if not len(known):
        return "empty"
    # A sample's 2.000 has the decimals of a measurement, which an index or a position has not.
    measured = table.named and abs(known).max() < 100 and (np.diff(known) <= 0).any()
    measured = measured and any(map(_DECIMALS.fullmatch, some_cells(table, column)))
    return "real" if (known % 1).any() or measured else "whole"


def _mostly(pattern: re.Pattern[str], texts: np.ndarray, share: float = 0.9) -> bool:
    return bool(np.mean([bool(pattern.fullmatch(text.strip())) for text in texts]) >= share)


def like_regions(table: Table, column: int) -> bool:
    """Such as chr1:100-200."""
    return _mostly(REGION, some_cells(table, column), 0.8)


def like_chromosomes(table: Table, column: int) -> bool:
    """Names such as chr7 and X, or small numbers among which is such a name."""
    texts = some_cells(table, column)
    named = np.array([bool(cells.CHROMOSOME.fullmatch(text.strip())) for text in texts])
    return bool(named.any() and (named.mean() >= 0.9 or _mostly(_NUMBERED, texts[~named])))


def like_groups(table: Table, column: int) -> bool:
    """A few labels, each on one stretch of the rows."""
    codes, labels = pd.factorize(some_cells(table, column))
    stretches = 1 + np.count_nonzero(np.diff(codes))
    return bool(1 < len(labels) == stretches <= len(codes) / 3) and kind(table, column) != "real"


def could_be_positions(table: Table, column: int) -> bool:
    values, wrong = some_numbers(table, column, whole=True)
    known = values[np.isfinite(values)]
    return bool(len(known) > wrong.sum() and (known >= 0).all())


def like_positions(table: Table, column: int) -> bool:
    """Numbers that nearly always rise, or large whole ones that all differ. Not row numbers."""
    if not could_be_positions(table, column):
        return False
    first = cells.numbers(table.columns[column][:2000], whole=True)[0]
    first = first[np.isfinite(first)]
    steps = np.diff(first)
    if len(steps) < 4 or (np.mean(steps == 1) > 0.9 and first[0] <= 1):
        return False
    large = np.median(first) > 1e5 and not (first % 1).any()
    return bool(np.mean(steps > 0) > 0.9 or (large and len(set(first)) > 0.9 * len(first)))
