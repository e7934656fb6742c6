"""From the text of cells to numbers."""

import contextlib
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
    whole = whole and _grouped_throughout(cells)
    if not whole:
        with contextlib.suppress(ValueError):
            values = cells.astype(np.float64)
            return values, values == np.inf
    parsed = [number(cell, whole) for cell in cells]
    values = np.array([np.inf if value is None else value for value in parsed], dtype=np.float64)
    return values, values == np.inf


def _grouped_throughout(cells: NDArray[np.object_]) -> bool:
    """Whether marks part thousands. 1.234 does only if no other cell, such as 1.25, denies it."""
    if not re.search(r"[.,'’ \xa0\u202f]", "".join(cells)):
        return False
    texts = (cell.translate(_TYPESET).strip() for cell in cells)
    marked = (text for text in texts if not text.isdecimal() and any(map(str.isdecimal, text)))
    return all(_GROUPED.fullmatch(text) or re.search("[eE]", text) for text in marked)


def as_text(cell: str) -> str:
    """Mark what a spreadsheet would run as a formula as text."""
    risky = cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")
    return f"'{cell}" if risky and number(cell) is None else cell
