"""`torchpds report`: checks a device against the CPU, and times it."""

import copy
import functools
import platform
import statistics
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Annotated, NamedTuple

import torch
from torch import Tensor, nn
from typer import Exit, Option

from .. import __version__, fields, linear, prox
from ..core.problem import Problem
from ..denoisers import FusedLassoDenoiser, TotalVariationDenoiser
from ..layer import UnrolledPDS
from ..reconstruction import Reconstructor
from .options import available_device

TOLERANCE = 1e-3  # of float32 against float64, relative to the length of each result
REPEATS = 5


class Case(NamedTuple):
    """`build` takes a backend, which a module with no kernel for GPUs ignores."""

    name: str
    build: Callable[[str], nn.Module]
    shape: tuple[int, ...]
    has_kernel: bool = True
    learns: bool = True


class Deblurring(nn.Module):
    def __init__(self, backend: str) -> None:
        super().__init__()
        self.layer, self.blur = UnrolledPDS(), linear.Blur(torch.ones(3, 3) / 9, "reflect")

    def forward(self, y: Tensor) -> Tensor:
        pair = prox.L21(0.05, dim=-3), linear.Gradient()
        return self.layer(Problem([], [pair], [fields.LeastSquares(y, self.blur)]), y)


def cases(batch: int) -> Iterator[Case]:
    for agents in (1, 3):
        yield Case(
            f"fused LASSO, agents={agents}",
            lambda backend, agents=agents: FusedLassoDenoiser(  # type: ignore[misc]
                0.01, 0.3, agents=agents, backend=backend
            ),
            (4 * batch, 990),
        )
    for points in (990, 5000):
        yield Case("exact prox", functools.partial(prox.TotalVariation, 0.3, True), (batch, points))
    for shape in [(batch, 1, 64, 64), (1, 1, batch, 32, 32)]:
        yield Case(
            "total variation",
            lambda backend: TotalVariationDenoiser(0.1, 30, backend=backend),
            shape,
        )
    yield Case("deblurring, no scheme", Deblurring, (batch, 1, 64, 64), False)
    yield Case("Reconstructor", lambda _: Reconstructor.pretrained(), (1, 3, 64, 64), False, False)


def report(
    device: Annotated[
        str, Option(help="Such as cuda:1. With cpu it checks Numba's kernels.")
    ] = "cuda",
    batch: Annotated[int, Option(min=1, help="Scales the size of the inputs.")] = 16,
) -> None:
    """Check a GPU against the CPU, and time it.

    It prints a table of errors and times. Each kernel must first compile, so it takes some minutes.
    """
    target = available_device(device)
    name = torch.cuda.get_device_name(target) if target.type == "cuda" else platform.machine()
    versions = ", ".join(f"{each} {_version(each)}" for each in ("torch", "triton", "numba"))
    print(f"torchpds {__version__} on {target} ({name}), {platform.system()}; {versions}\n")
    print(
        "| case | shape | error | time | with no kernel | CUDA graph |"
        + "\n|---"
        + "|---" * 5
        + "|"
    )
    failures = 0
    for case in cases(batch):
        try:
            cells, right = _measured(case, target)
        except Exception as error:  # whatever a compiler or a driver raises belongs in the report
            cause = " ".join(f"{type(error).__name__}: {error}".split())[:300].replace("|", "/")
            cells, right = [f"FAILED: {cause}", "", "", ""], False
        failures += not right
        shape = " × ".join(map(str, case.shape))
        print("|", " | ".join([case.name, shape, *cells]), "|", flush=True)
    print(
        "\nErrors are the largest of the output's and the gradients', against float64 on the CPU."
    )
    print("Times are forward and backward in float32, but the Reconstructor's is forward alone.")
    if failures:
        print(f"{failures} cases FAILED.")
        raise Exit(1)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def _results(module: nn.Module, x: Tensor, learns: bool) -> list[Tensor]:
    with torch.set_grad_enabled(learns):
        x = x.detach().requires_grad_(learns)
        output = module(x)
        if not learns:
            return [output]
        d_x, *others = torch.autograd.grad(output.square().sum(), [x, *module.parameters()])
    return [output.detach(), d_x, torch.cat([each.flatten() for each in others])]


def _measured(case: Case, device: torch.device) -> tuple[list[str], bool]:
    x = torch.rand(case.shape, generator=torch.Generator().manual_seed(0))
    plain, backend = (
        case.build("torch"),
        {"cuda": "triton", "cpu": "numba"}.get(device.type, "auto"),
    )
    expected = _results(copy.deepcopy(plain).double(), x.double(), case.learns)
    ours, other = (
        functools.partial(_results, module.to(device), x.to(device), case.learns)
        for module in (case.build(backend), plain)
    )

    def error(results: list[Tensor]) -> float:
        pairs = zip(results, expected)
        return float(torch.stack([(a.cpu() - b).norm() / b.norm() for a, b in pairs]).max())

    errors, graph = [error(ours())], "not run"
    times = [_time(ours, device), _time(other, device) if case.has_kernel else ""]
    if device.type == "cuda":
        with torch.cuda.device(device):
            with torch.cuda.graph(captured := torch.cuda.CUDAGraph()):
                replayed = ours()
            graph = _time(captured.replay, device)
        errors.append(error(replayed))
    right = all(each <= TOLERANCE for each in errors)
    return [f"{max(errors):.0e}" + " FAILED" * (not right), *times, graph], right


def _time(job: Callable[[], object], device: torch.device) -> str:
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        job()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - began)
    return f"{1e3 * statistics.median(times):.3g} ms"
