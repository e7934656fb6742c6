"""Which column holds what."""

from collections.abc import Mapping, Sequence

import numpy as np

from . import cells
from .names import role_of, simplified
from .table import Table

ROLES = ("sample", "chromosome", "position", "end", "weight", "depth")


def find(
    table: Table, given: Mapping[str, str | None], values: Sequence[str]
) -> tuple[dict[str, int], list[int]]:
    """The column of each role that has one, and the columns of signals."""
    roles = {role: lookup(table, name) for role, name in given.items() if name is not None}
    signals = [lookup(table, name) for name in values]
    free = [i for i in range(len(table.names)) if i not in (*roles.values(), *signals)]
    usual = {i: role_of(table.names[i]) for i in free}
    for role in ROLES:
        matches = [i for i in free if usual[i] == role]
        if len(matches) > 1 and role not in roles and role != "depth":
            raise _ambiguous(table, matches, f"the {role}", f"--{role}-column")
        roles = ({role: matches[0]} if matches else {}) | roles
    for i in free:  # ID names the samples in SEG files, and the probes in others
        if usual[i] == "id" and len(set(table.columns[i])) <= len(table.columns[i]) / 2:
            roles.setdefault("sample", i)
    kinds = {i: _kind(table, i) for i in free if usual[i] is None and table.names[i]}
    if not table.named:
        roles = _by_position(table, kinds) | roles
    kinds = {i: kind for i, kind in kinds.items() if i not in roles.values()}
    named = [i for i in free if usual[i] == "value"]
    if not signals and len(named) > 1:
        raise _ambiguous(table, named, "the log ratio", "--column")
    return roles, signals or named or _unnamed_signals(table, kinds, "sample" in roles)


def lookup(table: Table, name: str) -> int:
    """A column by its name, in any letter case, or by its number from 1."""
    for key in (str, simplified):
        if key(name) in (keys := [key(candidate) for candidate in table.names]):
            return keys.index(key(name))
    if name.isdecimal() and 1 <= int(name) <= len(table.names):
        return int(name) - 1
    raise ValueError(f"it has no column {name!r}; choose from {_listed(table, range(len(keys)))}")


def _sample(table: Table, column: int) -> tuple[np.ndarray, np.ndarray]:
    values = table.columns[column]
    return cells.numbers(values[:: max(1, len(values) // 2000)])


def _kind(table: Table, column: int) -> str:
    values, wrong = _sample(table, column)
    known = values[np.isfinite(values)]
    if wrong.sum() > len(known):
        return "text"
    return "empty" if not len(known) else "real" if (known % 1).any() else "whole"


def _by_position(table: Table, kinds: dict[int, str]) -> dict[str, int]:
    """Without a header: [sample] [chromosome] position [end], before the values."""
    last = min([i for i, kind in kinds.items() if kind == "real"], default=len(table.names) - 1)
    keys = [i for i in kinds if i < last]
    while len(keys) > 2 and kinds[keys[-1]] == "text":  # the names of genes
        keys.pop()
    roles, order = {}, ["position", "chromosome", "sample"]
    if len(keys) > 2 and kinds[keys[-1]] == kinds[keys[-2]] == "whole":
        (starts, _), (ends, _) = _sample(table, keys[-2]), _sample(table, keys[-1])
        if (ends >= starts).all() and len(set(starts)) > 0.8 * len(set(ends)):
            order.insert(0, "end")
    if keys and kinds[keys[-1]] == "text":
        order.remove("position")
    for role, column in zip(order, reversed(keys)):
        names = table.columns[column]
        if role in ("position", "end") or len(set(names)) < len(names):  # not row names
            roles[role] = column
    return roles


def _unnamed_signals(table: Table, kinds: dict[int, str], long: bool) -> list[int]:
    """Several columns of like numbers are samples side by side."""
    if len(table.names) == 1 and kinds:
        return [0]
    real = [i for i, kind in kinds.items() if kind == "real"]
    whole = [i for i, kind in kinds.items() if kind == "whole"]
    signed = {i: bool((_sample(table, i)[0] <= 0).any()) for i in real + whole}
    # Whole numbers that are all positive, or that only rise, are an index or a count.
    whole = [i for i in whole if signed[i] and (np.diff(_sample(table, i)[0]) <= 0).any()]
    found = real or whole
    if not found:
        raise _ambiguous(table, range(len(table.names)), "the log ratio", "--column")
    stems = {table.names[i].rstrip("0123456789") for i in found}
    alike = len({signed[i] for i in found}) == 1 or (table.named and len(stems) == 1)
    if len(found) > 1 and (long or not alike or not real):
        raise _ambiguous(table, found, "the log ratio", "--column")
    return found


def _listed(table: Table, columns: Sequence[int]) -> str:
    names = [table.names[i] or str(i + 1) for i in columns]
    return ", ".join(names[:30]) + ", …" * (len(names) > 30)


def _ambiguous(table: Table, columns: Sequence[int], what: str, flag: str) -> ValueError:
    return ValueError(
        f"cannot tell which column is {what}; name one with {flag}: {_listed(table, columns)}"
    )
