"""Runs kernels that release the GIL on torch's own threads.

After each torch operator, OpenMP's threads spin for a while, and would take the cores from any
other pool. So the work goes to those very threads, or to plain ones where there is no OpenMP.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from pathlib import Path

import torch

from ..._support.torch_internals import NATIVE_LIBRARY

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_WORTH_A_THREAD = 100_000  # point updates


def _openmp() -> Callable[..., None] | None:
    try:
        entry = ctypes.CDLL(NATIVE_LIBRARY).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes, entry.restype = [_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return entry


def _began_as_a_fork() -> bool:
    """Linux tells a worker that imports us only after its fork, by the flag PF_FORKNOEXEC."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        _state, _parent, _group, _session, _terminal, _foreground, flags, *_ = fields
        return bool(int(flags) & 0x40)
    except (OSError, ValueError):
        return False


# OpenMP's threads do not survive a fork, and a child that waits for them hangs.
_PARALLEL = None if _began_as_a_fork() else _openmp()
_PARENT = os.getpid()


def share(work: Callable[[int, int], None], items: int, cost: int) -> None:
    """Call `work(first, stop)` on ranges that cover the items, each of which takes `cost`."""
    threads = min(torch.get_num_threads(), items, items * cost // _WORTH_A_THREAD)
    if threads < 2:
        return work(0, items)
    waiting = [(items * i // threads, items * (i + 1) // threads) for i in range(threads)]
    errors: list[BaseException] = []

    def take(_: object = None) -> None:
        try:
            work(*waiting.pop())
        except BaseException as error:
            errors.append(error)

    if _PARALLEL and os.getpid() == _PARENT:
        _PARALLEL(_Callback(take), None, threads, 0)
    else:
        team = [threading.Thread(target=take) for _ in range(threads)]
        for thread in team:
            thread.start()
        for thread in team:
            thread.join()
    if errors:
        raise errors[0]
    while waiting:  # OpenMP may grant fewer threads than it is asked for
        work(*waiting.pop())
