"""From a table to its profiles: a chain of probes for each sample and chromosome."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from . import cells, columns
from .chains import Chains
from .table import Table, read_table

NO_COVERAGE = -15  # CNVkit's mark: it writes log2 near −20 for a bin with no reads


@dataclass
class Profiles:
    """The observed probes of a file.

    Attributes:
        chains: the probes, sorted.
        samples, chromosomes: each chain's names, as the file spells them.
        table: the file's cells, and `signals` the columns that hold log ratios.
        source: for each signal column and row, the probe whose fit it gets, or −1. A missing
            value gets that of its neighbour.
    """

    chains: Chains
    samples: Any
    chromosomes: Any
    table: Table
    signals: list[int]
    source: Any


def read(path: str | os.PathLike[str], values: Sequence[str] = (), **names: str | None) -> Profiles:
    """Read a table of log ratios, or standard input for "-".

    Columns are found by their usual names. `values` names the columns of log ratios instead, and
    `sample=`, `chromosome=`, `position=`, `end=` and `weight=` the others.
    """
    if unknown := set(names) - set(columns.ROLES):
        raise TypeError(f"read has no column role {unknown.pop()!r}; use one of {columns.ROLES}.")
    path = os.fspath(path)
    try:
        table = read_table(path)
        stem = "sample" if path == "-" else Path(path.removesuffix(".gz")).stem
        return _arrange(table, *columns.find(table, names, values), stem)
    except ValueError as error:
        raise ValueError(f"{'standard input' if path == '-' else path}: {error}.") from None


def sample_key(name: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name.strip())


def chromosome_key(name: str) -> str:
    """The same for chr7, Chr07 and 7."""
    return re.sub(r"^(chromosome|chrom|chr)?[ _]?(0(?=\d))?", "", sample_key(name).lower()).upper()


def _groups(column: Any, key: Callable[[str], str]) -> tuple[Any, Any]:
    """A code for each row, −1 where the name is missing, and each code's first spelling."""
    codes, spellings = pd.factorize(column)
    keys = [
        key(name) if name.strip().lower() not in ("", "na", "nan") else None for name in spellings
    ]
    merged, _ = pd.factorize(np.array(keys, dtype=object))
    first = {code: name.strip() for code, name in reversed(list(zip(merged, spellings)))}
    return merged[codes], np.array([first[code] for code in range(merged.max() + 1)], dtype=object)


def _arrange(table: Table, roles: dict[str, int], signals: list[int], stem: str) -> Profiles:
    rows, wide = len(table.columns[0]), len(signals) > 1
    sample, samples = np.zeros(rows, int), np.array([stem], dtype=object)
    chromosome, chromosomes = np.zeros(rows, int), np.array(["1"], dtype=object)
    if "sample" in roles:
        sample, samples = _groups(table.columns[roles["sample"]], sample_key)
        table.refuse(roles["sample"], sample < 0, "is no sample's name; fill it in")
    if "chromosome" in roles:
        chromosome, chromosomes = _groups(table.columns[roles["chromosome"]], chromosome_key)
    group = np.where(chromosome < 0, -1, sample * len(chromosomes) + chromosome)
    if "position" in roles:
        start = end = table.numbers(roles["position"], whole=True)
    else:
        start = end = np.asarray(pd.Series(group).groupby(group).cumcount() + 1, np.float64)
    if "end" in roles and "position" in roles:  # as in BED, the start is counted from 0
        start, end = start + 1, table.numbers(roles["end"], whole=True)
        end = np.fmax(start, end)
    weight = np.ones(rows)
    if "weight" in roles:
        weight = np.nan_to_num(table.numbers(roles["weight"]))
        table.refuse(roles["weight"], weight < 0, "is negative; weights must be at least 0")
    if "depth" in roles:
        weight = weight * (cells.numbers(table.columns[roles["depth"]])[0] != 0)

    order = np.flatnonzero((group >= 0) & np.isfinite(start))
    order = order[np.lexsort((start[order], group[order]))]
    row, column = np.tile(order, len(signals)), np.repeat(np.arange(len(signals)), len(order))
    value = np.concatenate([table.numbers(i)[order] for i in signals])
    chain = column * (group.max() + 1) + group[row]
    seen = np.isfinite(value) & (weight[row] > 0)
    if "end" in roles or "depth" in roles:
        seen &= value > NO_COVERAGE
    if not seen.any():
        raise ValueError("it holds no observed value; give at least one number")
    source = np.full((len(signals), rows), -1)
    source[column, row] = _nearest_seen(seen, chain)
    row, column, chain = row[seen], column[seen], chain[seen]
    heads = np.flatnonzero(np.diff(chain, prepend=-1))
    chains = Chains(value[seen], weight[row], start[row], end[row], np.append(heads, len(row)))
    names = samples[sample[row[heads]]]
    if wide or (
        "sample" not in roles and table.named and not columns.role_of(table.names[signals[0]])
    ):
        titles = np.array([table.names[i] for i in signals], dtype=object)[column[heads]]
        names = names + "_" + titles if "sample" in roles else titles
    return Profiles(chains, names, chromosomes[chromosome[row[heads]]], table, signals, source)


def _nearest_seen(seen: Any, chain: Any) -> Any:
    """Among the seen probes of its chain, the index of the last one so far, or else the next."""
    before, chains = seen.cumsum() - 1, np.append(chain[seen], -1)
    return np.where(
        chains[before] == chain, before, np.where(chains[before + 1] == chain, before + 1, -1)
    )
