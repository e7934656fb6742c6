"""Unrolled graph-based primal-dual splitting for PyTorch."""

from . import _compat, fields, linear, noise, prox, schemes  # noqa: F401
from ._support.checks import ConvergenceWarning
from .core.problem import Problem
from .core.states import State, relocate, start, step
from .core.steps import Steps, paper_steps
from .denoisers import FilterDenoiser, FusedLassoDenoiser, GraphDenoiser, TotalVariationDenoiser
from .layer import UnrolledPDS
from .reconstruction import Reconstructor
from .schemes import Scheme
from .solving.solution import Solution
from .solving.solver import solve
from .storage import load, save
from .verification import verify
from .watching import watch

__version__ = "0.4.0"
__all__ = [
    "ConvergenceWarning", "FilterDenoiser", "FusedLassoDenoiser", "GraphDenoiser", "Problem",
    "Reconstructor", "Scheme", "Solution", "State", "Steps", "TotalVariationDenoiser",
    "UnrolledPDS", "fields", "linear", "load", "noise", "paper_steps", "prox", "relocate", "save",
    "schemes", "solve", "start", "step", "verify", "watch",
]  # fmt: skip
