"""Times and memory, measured alike for every contender."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from peers import POINTS, General, Plain
from torch import Tensor

import torchpds as pds

Job = Callable[[], Any]


def race(jobs: Mapping[str, Job], rounds: int = 7) -> dict[str, float]:
    """Median seconds a call. The jobs take turns, so that all meet the same noise."""

    def seconds(job: Job, calls: int) -> float:
        began = time.perf_counter()
        for _ in range(calls):
            job()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return (time.perf_counter() - began) / calls

    calls = {
        name: 1 + int(0.1 / min(seconds(job, 1), seconds(job, 1))) for name, job in jobs.items()
    }
    times = [[seconds(job, calls[name]) for name, job in jobs.items()] for _ in range(rounds)]
    return dict(zip(jobs, map(statistics.median, zip(*times))))


def training(model: Callable[[Tensor], Tensor], b: Tensor) -> Job:
    """Forward and backward, to the signal and every parameter."""
    b, probe = b.detach().requires_grad_(), torch.randn_like(b)
    return lambda: model(b).backward(probe)


def inference(model: Callable[[Tensor], Tensor], b: Tensor) -> Job:
    return torch.no_grad()(lambda: model(b))


def megabytes(plain: bool, train: bool, iterations: int, device: str) -> float:
    """The most memory that one call on 512 signals adds, in a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_megabytes, (plain, train, iterations, device))


def _megabytes(plain: bool, train: bool, iterations: int, device: str) -> float:
    model = (
        Plain(General(iterations))
        if plain
        else pds.FusedLassoDenoiser(iterations=iterations, per_iteration=True)
    )
    job, b = training if train else inference, torch.randn(512, POINTS, device=device)
    job(model.to(device), b[:2])()  # loads the kernels
    call = job(model, b)
    if b.is_cuda:
        torch.cuda.reset_peak_memory_stats()
        held = torch.cuda.memory_allocated()
        call()
        return (torch.cuda.max_memory_allocated() - held) / 1e6
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = _peak()
    call()
    return _peak() - before


def _peak() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
