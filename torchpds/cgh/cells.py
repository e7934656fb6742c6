"""From the text of cells to numbers."""

import re

import numpy as np
from numpy.typing import NDArray

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "-nan",
    "#n/a",
    "#na",
    "<na>",
    "null",
    "none",
    "nd",
    ".",
    "-",
    "?",
    "\\n",
}
_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "—": "-", "‑": "-", "‐": "-", "\xa0": " ", "\u202f": " "}
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|-inf(inity)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,. '’])\d{3}(\1\d{3})*")
CHROMOSOME = re.compile(r"(chr)?([xyzw]|mt?)|chr\w+", re.IGNORECASE)


def number(cell: str, whole: bool = False) -> float | None:
    """NaN for a missing value, and None for what is no number. `whole` expects an integer."""
    cell = cell.translate(_TYPESET).strip().lower()
    if cell in MISSING:
        return np.nan
    if (grouped := _GROUPED.fullmatch(cell)) and (whole or grouped[2]):
        cell = cell.replace(grouped[1], "")
    elif "," in cell and "." in cell:  # the last mark is the decimal one
        group, mark = ",." if cell.index(",") < cell.index(".") else ".,"
        if _GROUPED.fullmatch(cell.lstrip("+-").rpartition(mark)[0]):
            cell = cell.replace(group, "")
    cell = cell.replace(",", ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None


def numbers(
    cells: NDArray[np.object_], whole: bool = False
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The cells' values, and which cells are no numbers."""
    try:
        values = cells.astype(np.float64)
        if not whole or not (values % 1 > 0).any():
            return values, values == np.inf
    except ValueError:
        pass
    parsed = [number(cell, whole) for cell in cells]
    values = np.array([np.inf if value is None else value for value in parsed], dtype=np.float64)
    return values, values == np.inf


def as_text(cell: str) -> str:
    """Mark what a spreadsheet would run as a formula as text."""
    risky = cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    return f"'{cell}" if risky and number(cell) is None else cell
