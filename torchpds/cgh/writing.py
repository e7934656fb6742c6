"""The fitted table and the SEG file."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from .._support.files import replacing
from . import cells
from .profiles import Profiles

File = IO[bytes] | str | os.PathLike[str]
_ROWS = 100_000  # at a time
_PLAIN = re.compile(r"[0-9.eE+\-\n]*")


def write_fitted(
    file: File, profiles: Profiles, fitted: np.ndarray, segments: pd.DataFrame | None = None
) -> None:
    """The input's rows as CSV, with `fitted` and `call`; a wide table gets both for each sample.

    A row with no data takes its neighbour's fit, and has an empty call.
    """
    if isinstance(file, str | os.PathLike):
        with replacing(file) as opened:
            return write_fitted(opened, profiles, fitted, segments)
    table, wide = profiles.table, len(profiles.signals) > 1
    codes, levels = pd.factorize(fitted)
    extras = {
        "fitted": np.array([*map(repr, levels.tolist()), ""], dtype=object)[np.append(codes, -1)]
    }
    if segments is not None:
        calls = np.repeat(segments["call"].to_numpy(object), segments["num.mark"].to_numpy())
        extras["call"] = np.append(calls, "")
    added = {
        f"{kind}_{table.names[column]}" if wide else kind: values[
            source if kind == "fitted" else np.where(observed, source, -1)
        ]
        for kind, values in extras.items()
        for column, source, observed in zip(profiles.signals, profiles.source, profiles.observed)
    }
    names = [f"input_{name}" if name in added else name for name in table.names]
    _write(file, ",", [[name] for name in _safe([*names, *added], ",")])
    for first in range(0, len(table.columns[0]), _ROWS):
        rows = slice(first, first + _ROWS)
        given = [
            _safe(column[rows], ",", i in profiles.signals)
            for i, column in enumerate(table.columns)
        ]
        _write(file, ",", [*given, *(column[rows] for column in added.values())])


def write_seg(file: File, segments: pd.DataFrame) -> None:
    """The six columns that IGV and CNVkit read, separated by tabs."""
    names = {
        key: [" ".join(name.split()) for name in segments[key]] for key in segments.columns[:2]
    }
    write_table(file, segments.iloc[:, :6].assign(**names), "\t")


def write_table(file: File, table: pd.DataFrame, delimiter: str = ",") -> None:
    """Any table, with numbers in full and no cell that a spreadsheet would run as a formula.

    Here and in the other writers, `file` is open for bytes, or is a path, which is written whole
    or not at all.
    """
    if isinstance(file, str | os.PathLike):
        with replacing(file) as opened:
            return write_table(opened, table, delimiter)
    _write(file, delimiter, [[name] for name in _safe(list(table), delimiter)])
    _write(
        file, delimiter, [_safe(list(map(str, table[key].tolist())), delimiter) for key in table]
    )


def _write(file: IO[bytes], delimiter: str, columns: Sequence[Iterable[str]]) -> None:
    file.write(("\n".join(map(delimiter.join, zip(*columns))) + "\n").encode(errors="replace"))


def _safe(column: Any, delimiter: str, numeric: bool = False) -> np.ndarray:
    """Cells that no spreadsheet runs, quoted where they need it. Most columns need nothing."""
    joined = "\n" + "\n".join(column)
    unsigned = numeric or not ("\n-" in joined or "\n+" in joined)
    if unsigned and _PLAIN.fullmatch(joined) and joined.count("\n") == len(column):
        return column

    def safe(cell: str) -> str:
        if numeric and (value := cells.number(cell)) is not None:
            return "" if np.isnan(value) else repr(value)
        cell = cells.as_text(cell)
        quote = delimiter in cell or '"' in cell or "\n" in cell
        return '"' + cell.replace('"', '""') + '"' if quote else cell

    codes, distinct = pd.factorize(np.asarray(column, dtype=object))
    return np.array([safe(cell) for cell in distinct], dtype=object)[codes]
