"""Unrolled graph-based primal-dual splitting for PyTorch."""

import sys

from . import fields, linear, prox, schemes
from ._checks import ConvergenceWarning
from .denoisers import FilterDenoiser, FusedLassoDenoiser, TotalVariationDenoiser
from .driver import relocate, start, step
from .iteration import State
from .layer import UnrolledPDS
from .problem import Problem
from .schemes import Scheme
from .solving.solution import Solution
from .solving.solver import solve
from .steps import Steps, paper_steps
from .storage import load, save
from .verification import verify

# Pickles of release 0.1.0 name these modules.
for _name in ("implicit", "solution", "solver"):
    sys.modules[f"{__name__}.{_name}"] = sys.modules[f"{__name__}.solving.{_name}"]

__version__ = "0.2.0"
__all__ = [
    "ConvergenceWarning", "FilterDenoiser", "FusedLassoDenoiser", "Problem", "Scheme", "Solution",
    "State", "Steps", "TotalVariationDenoiser", "UnrolledPDS", "fields", "linear", "load",
    "paper_steps", "prox", "relocate", "save", "schemes", "solve", "start", "step", "verify",
]  # fmt: skip
