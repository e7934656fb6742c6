"""Times and memory, measured alike for every contender."""

import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from torchpds.kernels.runtime import memory

Job = Callable[[], Any]
Rows = Iterator[tuple[str, str, str, str]]  # what, ours, the peer's, and the ratio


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


def megabytes(
    build: Callable[[int], Any], iterations: int, shape: tuple[int, ...], train: bool, device: str
) -> float:
    """The most memory that one call of `build(iterations)` adds, in a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_megabytes, (build, iterations, shape, train, device))


def _megabytes(
    build: Callable[[int], Any], iterations: int, shape: tuple[int, ...], train: bool, device: str
) -> float:
    job, b = training if train else inference, torch.randn(shape, device=device)
    job(build(2).to(device), b[:2])()  # loads the kernels
    model = build(iterations).to(device)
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


def tensor_megabytes(job: Job) -> float:
    """The most memory that a call's tensors hold at once on the CPU, from torch's profiler."""
    memory.release()  # or blocks that were kept would not count
    with torch.profiler.profile(profile_memory=True) as profile:
        job()
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns()))) / 1e6


def _peak() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def error(x: Tensor, exact: Tensor) -> float:
    return float((x.detach().to(exact) - exact).norm() / exact.norm())


def check(name: str, x: Tensor, exact: Tensor, tolerance: float) -> None:
    if not error(x, exact) <= tolerance:
        raise SystemExit(f"{name} is wrong by {error(x, exact):.1e}, so its time would not count.")


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f} ms" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def against(what: str, own: float, peer: str, other: float) -> tuple[str, str, str, str]:
    return what, milliseconds(own), f"{peer}: {milliseconds(other)}", f"{other / own:,.1f}"


def draw_curves(
    panels: Mapping[str, Mapping[str, list[tuple[float, float]]]], times: str, path: Path
) -> None:
    """Each panel has a curve of (time, error) for each contender."""
    figure, axes = plt.subplots(
        1, len(panels), figsize=(3 + 4.5 * len(panels), 4.8), squeeze=False, layout="constrained"
    )
    colours: dict[str, str] = {}
    for plot, (title, curves) in zip(axes[0], panels.items()):
        for name, points in curves.items():
            seconds, errors = zip(*points)
            style, colour = (
                "o-" if len(points) > 1 else "D",
                colours.setdefault(name, f"C{len(colours)}"),
            )
            plot.loglog(seconds, [max(e, 1e-8) for e in errors], style, color=colour, label=name)
        plot.set(title=title, xlabel=times, ylabel="relative error (no lower than 1e-8)")
        plot.legend()
    figure.savefig(path, dpi=90)
