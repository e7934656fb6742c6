"""Agilent's Feature Extraction files, whose `LogRatio` is log₁₀ and whose rows include controls."""

import logging
import re

import numpy as np

from . import looks
from .columns import NONE
from .names import simplified
from .table import Table

OWN_COLUMNS = {
    "systematicname", "controltype", "logratioerror", "pvaluelogratio", "gprocessedsignal",
    "rprocessedsignal", "features", "featurenum", "probeuid", "subtypemask",
}  # fmt: skip


def log_ratio_column(table: Table) -> int | None:
    """The column of log₁₀ ratios, if the other columns show that this is such a file."""
    names = [simplified(name) for name in table.names]
    return names.index("logratio") if "logratio" in names and OWN_COLUMNS & set(names) else None


def prepare(table: Table) -> dict[str, str]:
    """Marks the rows that are no probes of the genome, and names the columns that it knows."""
    columns = {simplified(name): column for name, column in zip(table.names, table.columns)}
    table.ignored, given = np.zeros(len(table.columns[0]), dtype=bool), {}
    if "controltype" in columns:
        table.ignored |= np.array([not re.fullmatch(r"0*\.?0*", c) for c in columns["controltype"]])
    if "systematicname" in columns:
        table.ignored |= np.array(
            [not looks.REGION.fullmatch(c) for c in columns["systematicname"]]
        )
        given = {"position": "systematicname", "chromosome": NONE, "end": NONE}
    if table.ignored.all() or ("positionx" in columns and not given):
        raise ValueError(
            "it is an Agilent Feature Extraction file with no regions such as chr1:100-160 in "
            "SystematicName; export a table of chromosome, position and log2 ratio"
        )
    if table.ignored.any():
        logging.getLogger(__name__).info(
            "Leaving out %d of Agilent's controls and unmapped probes.", table.ignored.sum()
        )
    return given
