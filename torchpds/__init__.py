"""Unrolled graph-based primal-dual splitting for PyTorch."""

import sys

from . import fields, linear, prox, schemes
from .denoisers import FusedLassoDenoiser, TotalVariationDenoiser
from .driver import relocate, start, step
from .iteration import State
from .layer import UnrolledPDS
from .problem import Problem
from .schemes import Scheme
from .solving.implicit import ConvergenceWarning
from .solving.solution import Solution
from .solving.solver import solve
from .steps import Steps, paper_steps
from .storage import load, save

# Pickles of release 0.1.0 name these modules.
for _name in ("implicit", "solution", "solver"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[f"{__name__}.solving.{_name}"]

__version__ = "0.2.0"
__all__ = [
    "ConvergenceWarning", "FusedLassoDenoiser", "Problem", "Scheme", "Solution", "State", "Steps",
    "TotalVariationDenoiser", "UnrolledPDS", "fields", "linear", "load", "paper_steps", "prox",
    "relocate", "save", "schemes", "solve", "start", "step",
]  # fmt: skip
