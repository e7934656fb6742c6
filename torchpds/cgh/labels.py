"""Labelled regions, and how many of them a segmentation gets wrong."""

import logging

import numpy as np
import pandas as pd

from .names import role_of, simplified
from .profiles import Profiles, chromosome_key, sample_key
from .table import Table, read_table

_OWN = {"min": "position", "max": "end", "annotation": "label", "label": "label"}


def read_labels(path: str, profiles: Profiles) -> pd.DataFrame:
    """The labels that have a profile: its `chain` and `sample`, `min`, `max` and `breakpoint`."""
    try:
        labels = _parse(read_table(path), profiles)
    except ValueError as error:
        raise ValueError(f"{path}: {error}.") from None
    return labels[labels["chain"] >= 0].reset_index(drop=True)


def _parse(table: Table, profiles: Profiles) -> pd.DataFrame:
    needed = ["sample", "chromosome", "position", "end", "label"]
    roles = [_OWN.get(simplified(name)) or role_of(name) for name in table.names]
    roles = [role if role != "id" or "sample" in roles else "sample" for role in roles]
    roles = list(needed) if not table.named and len(roles) == 5 else roles
    if not set(needed) <= set(roles):
        raise ValueError(
            "labels need the columns profile_id, chromosome, min, max and annotation, not "
            + ", ".join(table.names)
        )
    sample, chromosome, low, high, label = (roles.index(role) for role in needed)
    kinds = np.array([kind.strip().lower() for kind in table.columns[label]])
    table.refuse(label, ~np.isin(kinds, ["normal", "breakpoint"]), "must be normal or breakpoint")
    lows, highs = table.numbers(low, whole=True), table.numbers(high, whole=True)
    table.refuse(high, ~(lows <= highs), "must be a position no less than the region's min")
    keys = zip(map(sample_key, profiles.samples), map(chromosome_key, profiles.chromosomes))
    chains = {key: chain for chain, key in enumerate(keys)}
    samples = [sample_key(name) for name in table.columns[sample]]
    chain = [
        chains.get(key, -1) for key in zip(samples, map(chromosome_key, table.columns[chromosome]))
    ]
    if max(chain) < 0:
        raise ValueError("no label names a sample and chromosome of the data; check both files")
    if -1 in chain:
        logging.getLogger(__name__).warning(
            "Leaving out %d labels that name no sample and chromosome of the data, the first on "
            "line %d.",
            chain.count(-1),
            table.line(chain.index(-1)),
        )
    columns = {"chain": chain, "sample": samples, "min": lows, "max": highs}
    return pd.DataFrame(columns | {"breakpoint": kinds == "breakpoint"})


def mistakes(labels: pd.DataFrame, chain: np.ndarray, boundary: np.ndarray) -> np.ndarray:
    """For each label, whether it is wrong, given the chain and position of every boundary."""
    found = labels.reset_index().merge(pd.DataFrame({"chain": chain, "boundary": boundary}))
    inside = found[found["boundary"].between(found["min"], found["max"])]
    return labels.index.isin(inside["index"]) != labels["breakpoint"].to_numpy()
