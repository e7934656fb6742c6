"""Unrolled graph-based primal-dual splitting for PyTorch."""

from . import fields, linear, prox, schemes
from .denoisers import FusedLassoDenoiser, TotalVariationDenoiser
from .driver import step
from .implicit import ConvergenceWarning
from .iteration import State
from .layer import UnrolledPDS
from .problem import Problem
from .schemes import Scheme
from .solution import Solution
from .solver import solve
from .steps import Steps, paper_steps
from .storage import load, save

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning", "FusedLassoDenoiser", "Problem", "Scheme", "Solution", "State", "Steps",
    "TotalVariationDenoiser", "UnrolledPDS", "fields", "linear", "load", "paper_steps", "prox",
    "save", "schemes", "solve", "step",
]  # fmt: skip
