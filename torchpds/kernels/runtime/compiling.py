"""How functions are compiled, and where Numba keeps their machine code."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
from filelock import FileLock
from numba.core import config
from numba.core.compiler_lock import global_compiler_lock

KERNELS = Path(__file__).parents[1]


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", forceinline=True, **options)(function)


def shared(function: Callable[..., Any]) -> Any:
    """Like `inner`, for a long loop: it is compiled once, and has the registers to itself."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **options)(function)


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it if a folder is writable."""
    folder, settings = cache_folder(), vars(config)
    usual, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(folder)
    try:  # Numba reads the setting now, and not at the first call
        kernel: Any = numba.njit(nogil=True, error_model="numpy", cache=folder is not None)(
            function
        )
    finally:
        settings["CACHE_DIR"] = usual
    if folder is not None:
        lock = folder / f"{function.__module__}.{function.__name__}.lock"
        kernel.compile = functools.partial(_one_at_a_time, lock, kernel.compile)
    return kernel


def _one_at_a_time(lock: Path, compile_for: Callable[[Any], Any], signature: Any) -> Any:
    """Numba's cache has no lock, so two processes could file unlike code under one number."""
    with global_compiler_lock, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):  # a file system with no locks
            stack.enter_context(FileLock(lock))
        return compile_for(signature)


@functools.cache
def cache_folder() -> Path | None:
    """A writable folder, outside the package, that is named after all the kernels' sources.

    Numba itself notices a change only in the file of the outermost function, so after an upgrade
    it would serve the old machine code of whatever that function calls.
    """
    sources = [path.read_bytes() for path in sorted(KERNELS.rglob("*.py"))]
    digest = hashlib.sha256(b"\0".join(sources)).hexdigest()[:16]
    variables = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA")
    roots = [*filter(None, map(os.environ.get, variables)), os.path.expanduser("~/.cache")]
    for root in roots if sources else ():
        folder = Path(root, "torchpds", digest)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def with_names(
    module: ModuleType, suffix: str, names: dict[str, Any], jit: Callable[..., Any] = inner
) -> Any:
    """A copy of a module of kernels, compiled by `jit`, in which `names` mean other things."""
    title = f"{module.__name__}_{suffix}"
    copy = sys.modules[title] = ModuleType(title)
    scope = vars(copy)
    scope.update({key: value for key, value in vars(module).items() if key not in scope} | names)
    for key, value in vars(module).items():
        source = getattr(value, "py_func", None)
        if key not in names and source is not None and source.__module__ == module.__name__:
            scope[key] = jit(FunctionType(source.__code__, scope, key))
    return copy
