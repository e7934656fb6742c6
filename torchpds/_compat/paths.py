"""Module paths of earlier releases."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

import torch

from .. import layer
from ..core import iteration, states
from ..core.schedule import FixedSteps
from ..core.steps import Steps
from ..linear import algebra, base, radon
from ..prox import affine, matrices, nuclear, sets
from ..solving import solution

MOVED = {
    **{name: f"solving.{name}" for name in ("anderson", "implicit", "solution", "solver")},
    **{name: f"core.{name}" for name in ("problem", "steps", "unrolling")},
    "core.verification": "verification",
    **dict.fromkeys(("driver", "iteration", "core.driver"), "core.states"),
    **{f"_{name}": f"_support.{name}" for name in ("checks", "holder", "reuse", "weights")},
    "photographs": "pictures.photographs",
}


class _Moved(ModuleType):
    """Stands for a module at its old path, and imports it on first use."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):  # tools that walk sys.modules ask for these
            raise AttributeError(name)
        home = MOVED[self.__name__.removeprefix("torchpds.")]
        return getattr(import_module(f"torchpds.{home}"), name)


class _Diagnosed:
    """Format 2 pickled a solution's fields, and then its verdicts as an attribute."""

    def __new__(cls, *fields: object) -> Any:
        verdicts: dict[int, str] = {}
        result: Any = solution.diagnosed(fields, verdicts)
        type(result).__setstate__ = lambda _, state: verdicts.update(state["verdicts"])
        return result


for _old in MOVED:
    _parent, _, _name = f"torchpds.{_old}".rpartition(".")
    vars(sys.modules[_parent])[_name] = sys.modules[f"torchpds.{_old}"] = _Moved(f"torchpds.{_old}")
vars(iteration).update(State=states.State, Iterate=states.Iterate)
vars(base)["Compose"] = algebra.Compose
vars(radon)["_geometry"] = lambda *scanner: None  # which rebuilt the matrix of a pickled `Radon`
vars(sets)["Affine"] = affine.Affine
vars(matrices)["Nuclear"] = nuclear.Nuclear
vars(layer)["_FixedSteps"] = FixedSteps
vars(solution)["Diagnosed"] = _Diagnosed
torch.serialization.add_safe_globals([(Steps, "torchpds.steps.Steps")])
