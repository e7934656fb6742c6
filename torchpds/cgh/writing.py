"""The fitted table and the SEG file."""

import re
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd

from . import cells
from .profiles import Profiles

_ROWS = 100_000  # at a time
_PLAIN = re.compile(r"[0-9.eE+\-\n]*")


def write_fitted(
    file: IO[bytes], profiles: Profiles, fitted: Any, segments: pd.DataFrame | None = None
) -> None:
    """The input's rows as CSV, with `fitted` and `call`; a wide table gets both for each sample."""
    table, wide = profiles.table, len(profiles.signals) > 1
    codes, levels = pd.factorize(fitted)
    extras = {
        "fitted": np.array([*map(repr, levels.tolist()), ""], dtype=object)[np.append(codes, -1)]
    }
    if segments is not None:
        calls = np.repeat(segments["call"].to_numpy(object), segments["num.mark"].to_numpy())
        extras["call"] = np.append(calls, "")
    added = {
        f"{kind}_{table.names[column]}" if wide else kind: values[source]
        for kind, values in extras.items()
        for column, source in zip(profiles.signals, profiles.source)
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


def write_seg(file: IO[bytes], segments: pd.DataFrame) -> None:
    """The six columns that IGV and CNVkit read, separated by tabs."""
    names = list(segments.columns[:6])
    _write(file, "\t", [[name] for name in names])
    text = [_safe([" ".join(name.split()) for name in segments[key]], "\t") for key in names[:2]]
    _write(file, "\t", [*text, *(map(repr, segments[name].tolist()) for name in names[2:])])


def _write(file: IO[bytes], delimiter: str, columns: Sequence[Iterable[str]]) -> None:
    file.write(("\n".join(map(delimiter.join, zip(*columns))) + "\n").encode(errors="replace"))


def _safe(column: Any, delimiter: str, numeric: bool = False) -> Any:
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
