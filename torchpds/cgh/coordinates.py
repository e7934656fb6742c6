"""Where the rows of a table lie: starts and ends in bases, counted from 1, and the gaps."""

import re
from typing import NamedTuple

import numpy as np

from . import looks
from .chains import Chains
from .names import simplified, unit_of
from .table import Table

CENTROMERE = 2.5e6  # bases; the shortest human one leaves about 3 million without probes
LONG_GAP = 1e7
SHORT, LONG = 1, 2
UNCOVERED_RUN = 3  # bins


class Coordinates(NamedTuple):
    """NaN where a row has none. `remark` says how they were read."""

    start: np.ndarray
    end: np.ndarray
    remark: str


def split_regions(table: Table, column: int) -> Table:
    """A table of the chromosome, start and end in cells such as chr1:100-200."""
    found = [looks.REGION.fullmatch(cell) for cell in table.columns[column]]
    wrong = np.array([match is None for match in found]) & (table.columns[column] != "")
    table.refuse(column, wrong, "is no region, such as chr1:100-200; correct it")
    parts = [
        ("", "", "") if m is None else m.groups("")[:3] if m[1] else m.groups("")[3:] for m in found
    ]
    columns = list(np.array(parts, dtype=object).T)
    return Table([table.names[column]] * 3, columns, True, table.body, table.remarks)


def read_coordinates(
    table: Table, position: int, end: int | None, starts_from: int | None
) -> Coordinates:
    start = _bases(table, position)
    unit = {1: "", 1000: ", in kb", 10**6: ", in Mb"}[unit_of(table.names[position])]
    if (start % 1 > 0).any():
        unit += ", not whole, so kept in their own unit"
    if end is None:
        start = start + (starts_from == 0)
        return Coordinates(start, start, f"positions counted from {int(starts_from != 0)}{unit}")
    stop = _bases(table, end)
    table.refuse(end, stop < start, "lies before its start; check the columns, and their units")
    reason = "as --starts-from says"
    if starts_from is None:
        starts_from, reason = _origin(table, table.names[position], start, stop)
    start = start + (1 - starts_from)
    return Coordinates(
        start, np.fmax(start, stop), f"starts count from {starts_from} ({reason}){unit}"
    )


def _bases(table: Table, column: int) -> np.ndarray:
    unit = unit_of(table.names[column])
    values = table.numbers(column, whole=unit == 1)
    return values if unit == 1 else (values * unit).round()


def _origin(table: Table, name: str, start: np.ndarray, end: np.ndarray) -> tuple[int, str]:
    """Whether starts count from 0 or 1, and how that is known."""
    if declared := re.search(r"\bcoords=([01])\b", table.remarks):
        return int(declared[1]), "as the file says"
    if (start == 0).any():
        return 0, "one is 0"
    if table.remarks.lstrip().startswith(("@HD", "@SQ")) or table.names[0] == "CONTIG":
        return 1, "as GATK writes them"
    if simplified(name) == "systematicname":
        return 1, "as Agilent writes them"
    abutting, following = np.mean(start[1:] == end[:-1]), np.mean(start[1:] == end[:-1] + 1)
    if max(abutting, following) > 0.1:
        return int(following > abutting), "from how the bins meet"
    round_lengths = np.mean((start % 10 == 1) & (end % 10 == 0))
    if np.mean(start == end) > 0.5 or round_lengths > 0.9 or simplified(name) == "chrstart":
        return 1, "from the look of the bins"
    return 0, "assumed, as in BED; see --starts-from"


def gaps_in(chains: Chains) -> np.ndarray:
    """For each probe, what lies before the next: 0, SHORT or LONG.

    The shorter a gap is, the more it must stand out from the chain's other spacings.
    """
    gaps = np.zeros(len(chains.value), dtype=np.int8)
    distance, spacing = chains.start[1:] - chains.end[:-1], np.diff(chains.start)
    for first, stop in zip(chains.offsets[:-1], chains.offsets[1:] - 1):
        if stop - first >= 2 and (own := distance[first:stop]).max() >= 1e5:
            ordered = np.sort(spacing[first:stop])
            median, wide = ordered[(np.array([0.5, 0.99]) * (len(ordered) - 1)).astype(int)]
            short = own >= min(max(CENTROMERE, 10 * wide), max(1e5, 100 * wide))
            gaps[first:stop] = np.where(own >= max(LONG_GAP, 10 * median), LONG, SHORT * short)
    return gaps


def uncovered_runs(
    uncovered: np.ndarray, seen: np.ndarray, chain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The runs of bins with no coverage: each one's first bin, and its length.

    Other missing bins neither count nor end a run.
    """
    stretch = (seen | (np.diff(chain, prepend=-1) != 0)).cumsum()[uncovered]
    _, heads, counts = np.unique(stretch, return_index=True, return_counts=True)
    long = counts >= UNCOVERED_RUN
    return np.flatnonzero(uncovered)[heads[long]], counts[long]
