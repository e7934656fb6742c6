"""From a table to its profiles: a chain of probes for each sample and chromosome."""

import logging
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.migration import Upgradable
from . import agilent, cells, columns, coordinates, names, scales
from .chains import Chains
from .table import Table, read_table

NO_COVERAGE = -15  # CNVkit's mark: it writes log2 near −20 for a bin with no reads
OFF_CENTRE = 0.1
_log = logging.getLogger(__name__)


@dataclass
class Profiles(Upgradable):
    """The observed probes of a file.

    Attributes:
        chains: the probes, sorted, with a chain for each sample and chromosome.
        samples: each chain's sample, as the file spells it.
        chromosomes: each chain's chromosome, likewise.
        table: the file's cells.
        signals: the columns that hold the values.
        source: for each signal column and row, the probe whose fit it gets, or −1. A missing
            value gets that of its neighbour.
        observed: for each signal column and row, whether it has a value of its own.
        gaps: for each probe, 1 if a short gap follows it, 2 if a long one or a run of bins with no
            coverage does, and otherwise 0.
        log_ratios: whether the values are log2 ratios, without which there are no calls.
    """

    chains: Chains
    samples: np.ndarray
    chromosomes: np.ndarray
    table: Table
    signals: list[int]
    source: np.ndarray
    observed: Any = None
    gaps: Any = None
    log_ratios: bool = True

    def __post_init__(self) -> None:
        if self.gaps is None:
            self.gaps = coordinates.gaps_in(self.chains)
        if self.observed is None:
            self.observed = self.source >= 0


def read(
    path: str | os.PathLike[str],
    values: Sequence[str] = (),
    *,
    scale: str | None = None,
    starts_from: int | None = None,
    **names: str | None,
) -> Profiles:
    """Read a table of probes, or standard input for "-".

    It logs what it read to the logger "torchpds" at level INFO, and any doubts as warnings.

    Args:
        path: the file, which may be compressed.
        values: the columns of values. By default they are found by their usual names.
        scale: "log2", "ratio", "copies" or "coverage". By default, what the file says.
        starts_from: 0 or 1. By default, what the file shows.
        names: `sample=`, `chromosome=`, `position=`, `end=` and `weight=` name those columns, or
            say "none".
    """
    if unknown := set(names) - set(columns.ROLES):
        raise TypeError(f"read has no column role {unknown.pop()!r}; use one of {columns.ROLES}.")
    if starts_from not in (None, 0, 1):
        raise ValueError(f"starts_from must be 0 or 1, not {starts_from!r}.")
    path = os.fspath(path)
    try:
        table = read_table(path)
        stem = "sample" if path == "-" else Path(re.sub(r"\.(gz|bz2|xz)$", "", path)).stem
        if agilent.log_ratio_column(table) is not None:
            chosen = {role: name for role, name in names.items() if name is not None}
            names = {**agilent.prepare(table), **chosen} if "position" not in chosen else names
        roles, signals = columns.find(table, names, values)
        rows = _read_rows(table, roles, stem, starts_from)
        if not values:
            _refuse_long_rows(rows)
        return _arrange(table, roles, signals, rows, scale)
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}.") from None


def sample_key(name: str) -> str:
    """The name by which samples are matched: 7.0 is 7, and an accent has one encoding."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", unicodedata.normalize("NFC", name.strip()))


def chromosome_key(name: str) -> str:
    """The name by which chromosomes are matched, which is the same for chr7, Chr07 and 7."""
    return re.sub(r"^(chromosome|chrom|chr)?[ _]?(0(?=\d))?", "", sample_key(name).lower()).upper()


def _groups(column: np.ndarray, key: Callable[[str], str]) -> tuple[np.ndarray, np.ndarray]:
    """A code for each row, −1 where the name is missing, and each code's first spelling."""
    codes, spellings = pd.factorize(column)
    keys = [
        key(name) if name.strip().lower() not in ("", "na", "nan") else None for name in spellings
    ]
    merged, _ = pd.factorize(np.array(keys, dtype=object))
    first = {code: name.strip() for code, name in reversed(list(zip(merged, spellings)))}
    return merged[codes], np.array([first[code] for code in range(merged.max() + 1)], dtype=object)


class _Rows(NamedTuple):
    """What each row says of its probe. A code of −1 leaves it out."""

    sample: np.ndarray
    samples: np.ndarray
    chromosome: np.ndarray
    chromosomes: np.ndarray
    place: coordinates.Coordinates
    weight: np.ndarray
    uncovered: np.ndarray


def _summaries(table: Table, roles: dict[str, int]) -> np.ndarray:
    """Rows such as "Total", by their sample or chromosome, or at the foot of the table."""
    found = np.zeros(len(table.columns[0]), dtype=bool)
    for column in [
        table.columns[roles[role]] for role in ("sample", "chromosome") if role in roles
    ]:
        for label in filter(names.SUMMARY.fullmatch, pd.unique(column)):
            found |= column == label
    for row in range(max(len(found) - 5, 1), len(found)):
        found[row] |= any(names.SUMMARY.fullmatch(column[row]) for column in table.columns[:3])
    if found.any():
        first = table.line(int(found.argmax()))
        _log.warning("Leaving out %d rows of totals, the first on line %d.", found.sum(), first)
    return found


def _read_rows(table: Table, roles: dict[str, int], stem: str, starts_from: int | None) -> _Rows:
    count, table.ignored = len(table.columns[0]), _summaries(table, roles) | table.ignored
    sample, samples = np.zeros(count, int), np.array([stem], dtype=object)
    chromosome, chromosomes = np.zeros(count, int), np.array(["1"], dtype=object)
    if "sample" in roles:
        sample, samples = _groups(table.columns[roles["sample"]], sample_key)
        table.refuse(roles["sample"], sample < 0, "is no sample's name; fill it in")
    placing, where = table, roles
    if "region" in roles:
        placing = coordinates.split_regions(table, roles["region"])
        where = {"chromosome": 0, "position": 1} | ({"end": 2} if any(placing.columns[2]) else {})
    if "chromosome" in where:
        chromosome, chromosomes = _groups(placing.columns[where["chromosome"]], chromosome_key)
    chromosome = np.where(table.ignored, -1, chromosome)
    if "position" in where or "end" in where:
        position, end = (
            (where["position"], where.get("end")) if "position" in where else (where["end"], None)
        )
        place = coordinates.read_coordinates(placing, position, end, starts_from)
    else:
        number = pd.Series(sample).groupby([sample, chromosome]).cumcount().to_numpy() + 1.0
        place = coordinates.Coordinates(number, number, "no positions, so rows counted from 1")
    weight, uncovered = np.ones(count), np.zeros(count, dtype=bool)
    if "weight" in roles:
        weight = np.nan_to_num(table.numbers(roles["weight"]))
        table.refuse(roles["weight"], weight < 0, "is negative; weights must be at least 0")
    if "depth" in roles:
        uncovered = cells.numbers(table.columns[roles["depth"]])[0] == 0
    return _Rows(sample, samples, chromosome, chromosomes, place, weight, uncovered)


def _refuse_long_rows(rows: _Rows) -> None:
    lengths = (rows.place.end - rows.place.start)[np.isfinite(rows.place.start)]
    if len(lengths) and np.median(lengths) > 5e6 and lengths.std() > 0.4 * lengths.mean():
        raise ValueError(
            "it seems to hold segments, not probes, as its rows are long and uneven; give the file "
            "that they were made from, or insist with --column"
        )


def _arrange(
    table: Table, roles: dict[str, int], signals: list[int], rows: _Rows, scale: str | None
) -> Profiles:
    start, end, _ = rows.place
    group = rows.sample * len(rows.chromosomes) + rows.chromosome
    order = np.flatnonzero((rows.chromosome >= 0) & np.isfinite(start))
    order = order[np.lexsort((start[order], group[order]))]
    row, column = np.tile(order, len(signals)), np.repeat(np.arange(len(signals)), len(order))
    titles = [table.names[i] for i in signals]
    value, log_ratios, scale_remark = scales.to_log_ratios(
        np.concatenate([table.numbers(i)[order] for i in signals]),
        ["log10 ratio"] if signals == [agilent.log_ratio_column(table)] else titles,
        scale,
        column * len(rows.samples) + rows.sample[row],
    )
    chain = column * (group.max() + 1) + group[row]
    uncovered = rows.uncovered[row] | (value == -np.inf)
    if log_ratios and ("end" in roles or "depth" in roles):
        uncovered |= value <= NO_COVERAGE
    seen = np.isfinite(value) & (rows.weight[row] > 0) & ~uncovered
    if not seen.any():
        raise ValueError("it holds no observed value; give at least one number")
    source = np.full((len(signals), len(start)), -1)
    observed = np.zeros(source.shape, dtype=bool)
    source[column, row], observed[column, row] = _nearest_seen(seen, chain), seen
    runs, run_lengths = coordinates.uncovered_runs(uncovered, seen, chain)
    run_rows, before_runs = row[runs], seen.cumsum()[runs] - 1

    row, column, chain = row[seen], column[seen], chain[seen]
    heads = np.flatnonzero(np.diff(chain, prepend=-1))
    offsets = np.append(heads, len(row))
    chains = Chains(value[seen], rows.weight[row], start[row], end[row], offsets)
    samples = rows.samples[rows.sample[row[heads]]]
    plain = names.role_of(titles[0]) or names.scale_in(titles[0]) not in (None, "log2")
    if len(signals) > 1 or ("sample" not in roles and table.named and not plain):
        short = [names.sample_in(title) for title in titles]
        own = np.array(short if len(set(short)) == len(short) else titles, dtype=object)
        samples = samples + "_" + own[column[heads]] if "sample" in roles else own[column[heads]]
    chromosomes = rows.chromosomes[rows.chromosome[row[heads]]]
    gaps = coordinates.gaps_in(chains)
    gaps[before_runs] = coordinates.LONG
    profiles = Profiles(
        chains, samples, chromosomes, table, signals, source, observed, gaps, log_ratios
    )
    _report(profiles, roles, f"{scale_remark}; {rows.place.remark}")
    if len(runs):
        longest = run_rows[run_lengths.argmax()]
        _log.warning(
            "Runs of bins with no coverage may be homozygous deletions, and stay uncalled. The "
            "file has %d, and the longest has %d bins, from %s:%d.",
            len(runs),
            run_lengths.max(),
            rows.chromosomes[rows.chromosome[longest]],
            start[longest],
        )
    return profiles


def _report(profiles: Profiles, roles: dict[str, int], remarks: str) -> None:
    table, chains = profiles.table, profiles.chains
    sample_of_chain, samples = pd.factorize(profiles.samples)
    used = [f"values in {columns.listed(table, profiles.signals, 3)}"]
    used += [f"{role} in {columns.listed(table, [i])}" for role, i in roles.items()]
    counts = [
        (len(chains.value), "probe"),
        (len(samples), "sample"),
        (len(set(profiles.chromosomes)), "chromosome"),
    ]
    sizes = ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in counts)
    missing = profiles.observed.size - len(chains.value)
    uncalled = f"; {missing:,} with no data stay uncalled" * bool(missing)
    _log.info("Read %s%s. Columns: %s.", sizes, uncalled, "; ".join(used))
    _log.info("Scale: %s.", remarks)
    _warn_of_lookalikes(samples)
    if not profiles.log_ratios:
        _log.warning(
            "The values are fitted as they are, with no calls, since those need log ratios. If "
            "these are ratios, copy numbers or coverage, say so with --scale."
        )
        return
    medians = pd.Series(chains.value).groupby(chains.spread(sample_of_chain)).median()
    if (off := medians[medians.abs() > OFF_CENTRE]).size:
        worst = int(np.abs(medians.to_numpy()).argmax())
        _log.warning(
            "%d of %d samples are not centred: the median of %s is %.2f. Calls take 0 as normal, "
            "so subtract the normal level first.",
            len(off),
            len(medians),
            samples[worst],
            medians[worst],
        )


def _warn_of_lookalikes(samples: Iterable[str]) -> None:
    """Names that differ only in case, width or a final stop may be one sample, mistyped."""
    spellings: dict[str, str] = {}
    for name in samples:
        first = spellings.setdefault(
            unicodedata.normalize("NFKC", name).casefold().rstrip("."), name
        )
        if first != name:
            _log.warning(
                "%r and %r are fitted as two samples. If they are one, spell them alike.",
                first,
                name,
            )
            return


def _nearest_seen(seen: np.ndarray, chain: np.ndarray) -> np.ndarray:
    """Among the seen probes of its chain, the index of the last one so far, or else the next."""
    before, chains = seen.cumsum() - 1, np.append(chain[seen], -1)
    return np.where(
        chains[before] == chain, before, np.where(chains[before + 1] == chain, before + 1, -1)
    )
