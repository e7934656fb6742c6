"""Copy-number tables in, segments out."""

from .model import BreakpointModel
from .profiles import Profiles, read
from .segments import fit, segment
from .writing import write_fitted, write_seg

__all__ = ["BreakpointModel", "Profiles", "fit", "read", "segment", "write_fitted", "write_seg"]
