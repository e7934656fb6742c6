"""Copy-number tables in, segments out."""

from .model import BreakpointModel
from .profiles import Profiles, read
from .segments import fit, segment

__all__ = ["BreakpointModel", "Profiles", "fit", "read", "segment"]
