"""Runs a function in several real processes, joined on loopback, in bounded time."""

import multiprocessing
import pickle
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torchpds.distributed", "cvxpy", "pytest"])


def _rank(function, rank, size, folder, arguments):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    store = dist.FileStore(str(folder / "store"), size)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=60)
    )
    try:
        result = function(rank, *arguments)
        dist.barrier()  # leave only once the others have read everything
    except Exception as error:
        error.add_note(traceback.format_exc())
        result = error
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(result))


def outcomes(size, function, *arguments, abandon=()):
    """What `function(rank, *arguments)` returns or raises on each rank; None if it died."""
    with tempfile.TemporaryDirectory() as name:
        folder, deadline = Path(name), time.monotonic() + 120
        team = [
            CONTEXT.Process(target=_rank, args=(function, rank, size, folder, arguments))
            for rank in range(size)
        ]
        for process in team:
            process.start()
        for rank, process in enumerate(team):
            process.join(0 if rank in abandon else max(0, deadline - time.monotonic()))
        for process in team:
            process.kill()
            process.join()
        paths = [folder / f"{rank}.pickle" for rank in range(size)]
        return [pickle.loads(path.read_bytes()) if path.exists() else None for path in paths]


def results(size, function, *arguments):
    found = outcomes(size, function, *arguments)
    for outcome in found:
        assert outcome is not None, "a rank died or hung"
        if isinstance(outcome, Exception):
            raise outcome
    return found
