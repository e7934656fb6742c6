"""How functions are compiled."""

import sys
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import numba


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", forceinline=True, **options)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it if any folder is writable.

    Numba notices edits only to the file of this function. After editing one that it calls, delete
    `__pycache__`.
    """
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:
        return numba.njit(nogil=True, error_model="numpy")(function)


def rebind(module: ModuleType, name: str, jit: Callable[..., Any], names: dict[str, Any]) -> Any:
    """A copy of a module of kernels, compiled by `jit`, in which some names mean other things."""
    copy = sys.modules[f"{module.__name__}_{name}"] = ModuleType(f"{module.__name__}_{name}")
    scope = vars(copy)
    scope.update({key: value for key, value in vars(module).items() if key not in scope} | names)
    for key, value in vars(module).items():
        source = getattr(value, "py_func", None)
        if key not in names and source is not None and source.__module__ == module.__name__:
            scope[key] = jit(FunctionType(source.__code__, scope, key))
    return copy
