"""Copy-number tables in, segments out."""

from .model import BreakpointModel
from .profiles import Profiles, chromosome_key, read
from .segments import fit, segment
from .writing import write_fitted, write_seg, write_table

__all__ = [
    "BreakpointModel",
    "Profiles",
    "chromosome_key",
    "fit",
    "read",
    "segment",
    "write_fitted",
    "write_seg",
    "write_table",
]
