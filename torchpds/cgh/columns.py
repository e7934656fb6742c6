"""Which column holds what."""

import logging
import re
import shlex
from collections.abc import Mapping, Sequence

import numpy as np

from . import cells, looks, names
from .looks import some_numbers
from .names import role_of, simplified
from .table import Table

ROLES = ("sample", "chromosome", "position", "end", "weight", "depth")
NONE = "none"  # as a column's name, says that the file has no such column


def find(
    table: Table, given: Mapping[str, str | None], values: Sequence[str]
) -> tuple[dict[str, int], list[int]]:
    """The column of each role that has one, and the columns of signals.

    A column of regions, such as chr1:100-200, has the role "region".
    """
    absent = {role for role, name in given.items() if name == NONE and NONE not in table.names}
    roles = {
        r: lookup(table, name) for r, name in given.items() if name is not None and r not in absent
    }
    signals = [lookup(table, name) for name in values]
    free = [i for i in range(len(table.names)) if i not in (*roles.values(), *signals)]
    usual = {i: role_of(table.names[i]) for i in free}
    hinted = {i: _borne_out(table, i) for i in free if usual[i] is None and table.named}
    for role in [role for role in ROLES if role not in absent and role not in roles]:
        matches = _having(usual, role) or _having(hinted, role) * (role != "depth")
        if len(matches) > 1 and role != "depth":
            raise _ambiguous(table, matches, f"the {role}", f"--{role}-column")
        roles |= {role: matches[0]} if matches else {}
    for i in free:  # ID names the samples in SEG files, and the probes in others
        if usual[i] == "id" and len(set(table.columns[i])) <= len(table.columns[i]) / 2:
            roles.setdefault("sample", i)
    if "position" not in absent:
        _find_regions(table, roles, free)
    unknown = [i for i in free if not (usual[i] or hinted.get(i)) and i not in roles.values()]
    kinds = {i: looks.kind(table, i) for i in unknown if table.names[i]}
    if not table.named and "region" not in roles:
        roles = {r: i for r, i in _by_position(table, kinds).items() if r not in absent} | roles
    named = _having(usual, "value")
    _refuse_segments(table, roles, signals or named)
    if not signals and len(named := _likeliest(table, named)) > 1:
        raise _ambiguous(table, named, "the log ratio", "--column")
    signals = signals or named or _hinted_signals(table, _having(hinted, "value"), kinds, roles)
    real = [i for i, kind in kinds.items() if kind == "real"]
    peers = [i for i in kinds if table.named and not signals and _named_like(table, i, real)]
    _place_unknown(table, roles, [i for i in unknown if i not in signals + peers], absent)
    kinds = {i: kind for i, kind in kinds.items() if i not in roles.values()}
    return roles, signals or _unnamed_signals(table, kinds, "sample" in roles)


def _having(roles: Mapping[int, str | None], role: str) -> list[int]:
    return [column for column, own in roles.items() if own == role]


def _borne_out(table: Table, column: int) -> str | None:
    """The role that a name hints at, unless the cells deny it, as those of a sample "ER_pos" do."""
    role = names.hinted_role(table.names[column])
    if role in ("position", "end") and not looks.could_be_positions(table, column):
        return None
    return None if role == "chromosome" and looks.kind(table, column) == "real" else role


def _find_regions(table: Table, roles: dict[str, int], free: list[int]) -> None:
    candidates = [roles["position"]] if "position" in roles else free
    for column in candidates:
        if looks.like_regions(table, column):
            roles["region"] = column
            for role in [role for role in ROLES if roles.get(role) == column]:
                del roles[role]
            return


def _place_unknown(
    table: Table, roles: dict[str, int], unknown: list[int], absent: set[str]
) -> None:
    """Use a column that can only be chromosomes, and stop at any that may be coordinates."""
    lacking = {"chromosome", "position", "sample"} - set(roles) - absent
    lacking -= {"chromosome", "position"} if "region" in roles else set()
    for column in [i for i in unknown if i not in roles.values() and len(table.names) > 1]:
        if "chromosome" in lacking and looks.like_chromosomes(table, column):
            roles["chromosome"] = column
            lacking.remove("chromosome")
        elif "position" in lacking and looks.like_positions(table, column):
            raise _suspected(table, column, "position")
        elif looks.like_groups(table, column) and lacking & {"chromosome", "sample"}:
            restarts = "position" in roles and _restarts(table, roles, column)
            numbered = "position" not in roles and looks.kind(table, column) == "whole"
            if restarts or (numbered and "chromosome" in lacking):
                raise _suspected(table, column, min(lacking - {"position"}))


def _restarts(table: Table, roles: dict[str, int], column: int) -> bool:
    """Whether positions fall back where this column changes, and no known column does."""
    labels = table.columns[column]
    changes = np.flatnonzero(labels[1:] != labels[:-1])[:100]
    pairs = table.columns[roles["position"]][np.stack([changes, changes + 1]).ravel()]
    before, after = cells.numbers(pairs, whole=True)[0].reshape(2, -1)
    if "chromosome" in roles:  # then it parts samples, if each has the first chromosome again
        chromosomes = table.columns[roles["chromosome"]]
        return bool(((after < before) & (chromosomes[changes + 1] == chromosomes[0])).all())
    return bool(np.mean(after <= before) > 0.5 or looks.kind(table, column) == "whole")


def _suspected(table: Table, column: int, role: str) -> ValueError:
    name = table.names[column] or str(column + 1)
    return ValueError(
        f"the column {name} looks like the {role}, but has no usual name; pass --{role}-column "
        f"{shlex.quote(name)}, or --{role}-column {NONE} to leave it out"
    )


def _refuse_segments(table: Table, roles: dict[str, int], signals: list[int]) -> None:
    counts = [name for name in table.names if names.counts_probes(name) and "end" in roles]
    means = [name for name in table.names if names.is_segment_mean(name)]
    probes = any(table.names[i] not in means for i in signals)
    if found := counts or (means if "end" in roles and not probes else []):
        raise ValueError(
            f"it holds segments, not probes, as its column {found[0]} shows; give the file that "
            "they were made from, such as CNVkit's .cnr"
        )


def _likeliest(table: Table, columns: list[int]) -> list[int]:
    """Log ratios go before linear ones, and probes before the means of their segments."""
    columns = [i for i in columns if not names.is_segment_mean(table.names[i])] or columns
    scales = {names.scale_in(table.names[i]) for i in columns}
    linear = [i for i in columns if names.scale_in(table.names[i]) == "ratio"]
    return [i for i in columns if i not in linear] if "log2" in scales else columns


def _hinted_signals(
    table: Table, logs: list[int], kinds: dict[int, str], roles: dict[str, int]
) -> list[int]:
    """Columns such as "S1.Log R Ratio", one for each sample, or else ratios, or copy numbers."""
    numeric = [i for i, kind in kinds.items() if kind in ("real", "whole")]
    ratios, copies = (
        [i for i in numeric if names.scale_in(table.names[i]) == scale]
        for scale in ("ratio", "copies")
    )
    others = any(kinds[i] == "real" for i in numeric if i not in copies)
    found = logs or ratios or ([] if others else copies)
    if len(found) > 1 and "sample" in roles:
        raise _ambiguous(table, found, "the log ratio", "--column")
    return found


def lookup(table: Table, name: str) -> int:
    """A column by its name, in any letter case, or by its number from 1."""
    for key in (str, simplified):
        if key(name) in (keys := [key(candidate) for candidate in table.names]):
            return keys.index(key(name))
    if name.isdecimal() and 1 <= int(name) <= len(table.names):
        return int(name) - 1
    raise ValueError(f"it has no column {name!r}; choose from {listed(table, range(len(keys)))}")


def _by_position(table: Table, kinds: dict[int, str]) -> dict[str, int]:
    """Without a header: [sample] [chromosome] position [end], before the values."""
    last = min([i for i, kind in kinds.items() if kind == "real"], default=len(table.names) - 1)
    keys = [i for i in kinds if i < last]
    while len(keys) > 2 and kinds[keys[-1]] == "text":  # the names of genes
        keys.pop()
    roles, order = {}, ["position", "chromosome", "sample"]
    if len(keys) > 2 and kinds[keys[-1]] == kinds[keys[-2]] == "whole":
        (starts, _), (ends, _) = some_numbers(table, keys[-2]), some_numbers(table, keys[-1])
        if (ends >= starts).all() and len(set(starts)) > 0.8 * len(set(ends)):
            order.insert(0, "end")
    if keys and kinds[keys[-1]] == "text":
        order.remove("position")
    for role, column in zip(order, reversed(keys)):
        labels = table.columns[column]
        if role in ("position", "end") or len(set(labels)) < len(labels):  # not row names
            roles[role] = column
    return roles


def _unnamed_signals(table: Table, kinds: dict[int, str], long: bool) -> list[int]:
    """Several columns of like numbers are samples side by side."""
    if len(table.names) == 1 and kinds:
        return [0]
    real = [i for i, kind in kinds.items() if kind == "real"]
    whole = [i for i, kind in kinds.items() if kind == "whole"]
    signed = {i: bool((some_numbers(table, i)[0] <= 0).any()) for i in real + whole}
    if real and not long:
        for i in (i for i, kind in kinds.items() if kind == "text"):
            if any(re.fullmatch(r"\W*\d+[.,]\d+\W*", c) for c in looks.some_cells(table, i)[:50]):
                logging.getLogger(__name__).warning(
                    "Leaving out the column %s, as most of its cells are no plain numbers.",
                    listed(table, [i]),
                )
        real = sorted(real + _whole_samples(table, real, whole))
    # Whole numbers that are all positive, or that only rise, are an index or a count.
    whole = [i for i in whole if signed[i] and (np.diff(some_numbers(table, i)[0]) <= 0).any()]
    found = real or whole
    if not found:
        raise _ambiguous(table, range(len(table.names)), "the log ratio", "--column")
    stems = {table.names[i].rstrip("0123456789") for i in found}
    alike = len({signed[i] for i in found}) == 1 or (table.named and len(stems) == 1)
    if len(found) > 1 and (long or not alike or not real):
        raise _ambiguous(table, found, "the log ratio", "--column")
    return found


def _whole_samples(table: Table, real: list[int], whole: list[int]) -> list[int]:
    """Columns of whole numbers that are named as the samples are. It warns of the others."""
    whole = [i for i in whole if (np.diff(some_numbers(table, i)[0]) <= 0).any()]
    found = [i for i in whole if table.named and _named_like(table, i, real)]
    if others := [i for i in whole if i not in found]:
        logging.getLogger(__name__).warning(
            "Leaving out columns of whole numbers: %s. If they are samples, name every sample "
            "with --column.",
            listed(table, others),
        )
    return found


def _named_like(table: Table, column: int, others: Sequence[int]) -> bool:
    """Such as S3 beside S1, or tumour_B beside tumour_A."""
    stem, *stems = (re.sub(r"\d+|(?<=[\W_])\w$", "#", table.names[i]) for i in (column, *others))
    return stem in stems


def listed(table: Table, columns: Sequence[int], most: int = 30) -> str:
    titles = [table.names[i] or str(i + 1) for i in columns]
    return ", ".join(titles[:most]) + ", …" * (len(titles) > most)


def _ambiguous(table: Table, columns: Sequence[int], what: str, flag: str) -> ValueError:
    return ValueError(
        f"cannot tell which column is {what}; name one with {flag}: {listed(table, columns)}"
    )
