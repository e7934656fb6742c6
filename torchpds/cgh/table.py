"""From a file to a table of text cells: finds the delimiter and the header, for pandas to parse."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from . import cells
from .names import role_of
from .source import decode, read_bytes

_SAMPLE, _LONGEST_HEAD = 300, 200_000  # lines
_NO_DELIMITER = "\x1f"
# Spreadsheet errors such as #N/A and #VALUE! are cells, not comments.
_REMARK = (
    r"[ \t]*\"?(?:#(?!N/?A\b|[A-Z/0]+[!?])|//|@[A-Z]{2}[\t ,;]|track\s+\w+=|track$|browser\s).*"
)
_SKIPPED = re.compile(rf"\n(?:{_REMARK}|[ \t,;|]+$|(?:\"\"[,;\t])+\"\"$)", re.MULTILINE)
# Agilent's Feature Extraction puts tables of settings and statistics above that of the probes.
_AGILENT = re.compile(r"\s*\"?TYPE\W.*\n\"?(FEPARAMS|STATS|FEATURES)\W")
_QUOTED = re.compile(r'(?<![^,;\t\n])"(?:[^"]|""){1,200}"(?![^,;\t\n])')
_ROWS = re.compile(r"[,;\t]-?[\d.]+[,;\t\n]")  # which two stray quotation marks may enclose
_DECIMAL = re.compile(r"\s*[+\-−]?\d*[.,]\d")


@dataclass
class Table:
    """Columns of text. `named` says whether the file had a header."""

    names: list[str]
    columns: list[NDArray[np.object_]]
    named: bool = True
    body: bytes = b""  # the file, with the lines that hold no row left empty
    remarks: str = ""  # the lines above the first row
    ignored: Any = False  # for each row, whether it is a control or a summary of the others

    def line(self, row: int) -> int:
        """The number of the line that holds a row."""
        filled = (n for n, line in enumerate(io.BytesIO(self.body), 1) if line.strip())
        return next(itertools.islice(filled, row, None), row + 1)

    def numbers(self, column: int, whole: bool = False) -> NDArray[np.float64]:
        values, wrong = cells.numbers(self.columns[column], whole)
        self.refuse(column, wrong, "is not a finite number; correct it, or write NA")
        return values

    def refuse(self, column: int, wrong: NDArray[np.bool_], complaint: str) -> None:
        wrong = wrong & ~np.asarray(self.ignored)
        if wrong.any():
            row = int(wrong.argmax())
            cell, name = self.columns[column][row][:40], self.names[column]
            raise ValueError(f"line {self.line(row)}: {cell!r} in column {name} {complaint}")


def read_table(path: str) -> Table:
    data = read_bytes(path)
    if data.startswith(b"\x93NUMPY"):
        return _from_array(data)
    text = _unwrapped(decode(data))
    del data
    opening = text[: 1 << 24].split("\n", _LONGEST_HEAD)[:_LONGEST_HEAD]
    if _AGILENT.match(text):
        if not (features := re.search(r"\n\"?FEATURES\b", text)):
            raise ValueError(
                "it is an Agilent Feature Extraction file with no FEATURES; export again"
            )
        text = "\n" * text.count("\n", 0, features.start()) + text[features.start() :]
    text = _SKIPPED.sub("\n", "\n" + text)[1:]
    lines = text[: 1 << 24].split("\n", _LONGEST_HEAD)
    lines = lines[:-1] if len(lines) > _LONGEST_HEAD or len(text) > 1 << 24 else lines
    filled = [n for n, line in enumerate(lines) if line.strip()]
    filled = filled[_preamble([lines[n] for n in filled]) :][:_SAMPLE]
    if not filled:
        raise ValueError("it holds no data; give a table with a column of numbers")
    delimiter = _delimiter([lines[n] for n in filled])
    rows = [_split(lines[n], delimiter) for n in filled]
    width = _width(rows)
    header, first = _header(rows, width)
    if first == len(rows):
        raise ValueError("it has a header but no rows of numbers; give a table that has some")
    if header is None and 0 < filled[first] <= len(opening):  # BED files comment their header out
        remark = _split(opening[filled[first] - 1].lstrip("# "), delimiter)
        header = remark if len(remark) == width and any(map(role_of, remark)) else None
    if header is not None and len(header) == width - 1 and any(row[-1] for row in rows[first:]):
        header = ["", *header]  # R gives its row names no heading
    width = max(width, len(header or ()))
    start = sum(len(line) + 1 for line in lines[: filled[first]])
    body = ("\n" * filled[first] + text[start:]).encode()
    del text
    names = [name.strip() for name in header or ()]
    columns = zip(itertools.chain(names, itertools.repeat("")), _parse(body, delimiter, width))
    kept = [(name, column) for name, column in columns if name or (column != "").any()]
    names = [name if header else f"column{i + 1}" for i, (name, _) in enumerate(kept)]
    remarks = "\n".join(opening[: filled[first]])
    return Table(names, [column for _, column in kept], header is not None, body, remarks)


def _unwrapped(text: str) -> str:
    """With a space for each line break in a quoted heading. Later lines keep their numbers."""

    def joined(cell: re.Match[str]) -> str:
        return cell[0] if _ROWS.search(cell[0]) else cell[0].replace("\n", " ")

    head = text[: 1 << 20]
    flat = _QUOTED.sub(joined, head)
    if flat == head:
        return text
    return "\n" * (head.count("\n") - flat.count("\n")) + flat + text[len(head) :]


def _preamble(lines: list[str]) -> int:
    """How many lines stand above a header that is far down, such as an instrument's settings."""
    for n, line in enumerate(lines):
        names = re.split(r"[\t,;]", line)
        if len({role_of(name) for name in names[:50]} - {None}) > 1:
            return n if n >= _SAMPLE // 10 else 0
        if n >= _SAMPLE // 10 and _same_width(lines[n - 10 : n], lines[-1]):
            break  # these are rows already
    return 0


def _same_width(lines: list[str], last: str) -> bool:
    def marks(line: str) -> int:
        return len(re.findall(r"[\t,;]", line))

    return all(marks(line) == marks(last) for line in lines)


def _split(line: str, delimiter: str) -> list[str]:
    line = line.strip().replace("\t", " ") if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        raise ValueError("a line is too long to be a table's row; save it as CSV") from None


def _width(rows: list[list[str]]) -> int:
    """The usual number of cells in the later rows, which are past any title."""
    return Counter(len(row) for row in reversed(rows[len(rows) // 2 :])).most_common(1)[0][0]


def _delimiter(lines: list[str]) -> str:
    """The delimiter that yields the most numbers."""
    late, best, most = lines[len(lines) // 2 :][-30:], _NO_DELIMITER, -1
    alone = np.mean([cells.number(line) is not None for line in late]) > 0.8
    headings = [line.split(",") for line in lines if "," in line and cells.number(line) is None]
    if alone and not any(role_of(name) for heading in headings for name in heading):
        return best  # one column, perhaps with decimal commas
    for delimiter in "\t;| ,":
        rows = [_split(line, delimiter) for line in late]
        if _width(rows) > 1:
            whole = [cell for row in rows for cell in row if cell and not cell.endswith(",")]
            found = sum(cells.number(cell) is not None for cell in whole)
            if delimiter == "\t" and found:
                return delimiter
            best, most = (delimiter, found) if found > most else (best, most)
    return best


def _header(rows: list[list[str]], width: int) -> tuple[list[str] | None, int]:
    """The header, if there is one, and the index of the first row of data."""
    late = [row for row in rows[len(rows) // 2 :] if len(row) == width]
    numeric = [
        i
        for i in range(width)
        if np.mean([cells.number(row[i]) is not None for row in late]) >= 0.5
    ]

    def is_data(row: list[str]) -> bool:
        values = [row[i] for i in numeric if i < len(row)]
        if len(row) < width or (width > 1 and not any(values)) or not values:
            return False
        words = [value for value in values if cells.number(value) is None]
        plain = len(words) < len(values) and all(map(cells.CHROMOSOME.fullmatch, words))
        return (
            not any(map(role_of, row)) and (plain or any(map(_DECIMAL.match, values))) or not words
        )

    # An empty cell alone on its line is a missing value, unless it only spaces out a title.
    judged = [row if any(row) else below for row, below in zip(rows, [*rows[1:], rows[-1]])]
    first = next((i for i, row in enumerate(judged) if is_data(row)), len(rows))
    if first == 0 and width > 1 and _numbered(rows):
        first = 1
    # Of the lines above, the header has the most usual names; any below it are faulty data.
    candidates = [i for i in range(first) if len(rows[i]) >= width - 1]
    if not candidates:
        return None, first
    best = max(candidates, key=lambda i: (sum(bool(role_of(cell)) for cell in rows[i]), i))
    title, *rest = rows[best]
    if width > 2 and title and not any(rest) and not role_of(title):
        return None, first  # a title that a spreadsheet padded
    return rows[best], best + 1


def _numbered(rows: list[list[str]]) -> bool:
    """Whether the first row numbers the columns: as pandas does, or as samples over decimals."""
    heads = {i: cell for i, cell in enumerate(rows[0]) if cell}
    real = {i for row in rows[1:] for i, cell in enumerate(row) if _DECIMAL.match(cell)}
    if list(heads.values()) == [str(i) for i in range(len(heads))]:
        return bool(real)
    distinct = len(set(heads.values())) == len(heads) > 1
    return distinct and all(cell.isdecimal() and i in real for i, cell in heads.items())


def _parse(body: bytes, delimiter: str, width: int) -> list[NDArray[np.object_]]:
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(width + 1),  # one to spare, for a delimiter at the end of a line
                index_col=False,
                dtype=object,
                na_filter=False,
                skipinitialspace=True,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        line = re.search(r"line \d+", str(error))
        cause = f"{line[0]} has too many cells" if line else "a row or a quotation is malformed"
        raise ValueError(f"{cause}; every row needs {width}") from None
    *columns, spare = (frame[name].to_numpy() for name in frame)
    extra = Table([str(width + 1)], [spare], body=body)
    extra.refuse(0, spare != "", f"is a cell too many; every row needs {width}")
    return columns


def _from_array(data: bytes) -> Table:
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
    except (ValueError, EOFError, MemoryError):
        raise ValueError("the .npy file is damaged or holds objects; save numbers") from None
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2) or not array.size:
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}; save a real vector or matrix, or for "
            "a picture give --out a picture's name"
        )
    array = np.atleast_2d(array).astype(np.float64)
    signals = array.T if array.shape[0] > array.shape[1] else array  # probes outnumber samples
    names = ["value"] if len(signals) == 1 else [f"sample{i + 1}" for i in range(len(signals))]
    return Table(names, [np.array(list(map(repr, row.tolist())), dtype=object) for row in signals])
