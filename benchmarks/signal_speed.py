"""The rows and the plot of `speed.py` for signals."""

from pathlib import Path
from typing import Any

import torch
from measure import (
    Rows,
    against,
    check,
    draw_curves,
    error,
    inference,
    megabytes,
    milliseconds,
    race,
    training,
)
from peers import MU, NU, POINTS, General, Plain, condat, cvxpy_layer, deepinv_pdcp
from torch import Tensor

import torchpds as pds
from torchpds.training import simulate

K = 50
STEPS = (0.003, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.4)
EXACT = pds.prox.FusedLasso(MU, NU)


def ours(device: str, iterations: int = K, share: float = 0.08, **options: Any) -> Any:
    model: Any = pds.FusedLassoDenoiser(MU, NU, iterations, per_iteration=True, **options)
    model.layer.reset_parameters(gamma=share)
    return model.to(device)


def contenders(
    device: str, iterations: int = K, step: float = 0.05, share: float = 0.08
) -> dict[str, Any]:
    """`step` is deepinv's primal step. The others start with γ at this `share` of its range."""
    return {
        "torchpds": ours(device, iterations, share),
        "deepinv": deepinv_pdcp(iterations, device, step),
        "plain PyTorch": Plain(General(iterations, share)).to(device),
        "torch.compile": Plain(General(iterations, share), compiled=True).to(device),
        "UnrolledPDS": General(iterations, share).to(device),
    }


def simulated(device: str) -> Tensor:
    return simulate(512, POINTS)[0].to(device)


def plain(iterations: int) -> Plain:
    return Plain(General(iterations))


def denoiser(iterations: int) -> Any:
    return ours("cpu", iterations)


def unrolled(device: str) -> Rows:
    b = simulated(device)
    for name, model in contenders(device, 3000, 0.005, 0.005).items():
        check(name, inference(model, b[:2])(), EXACT(b[:2]), 1e-2)
    for batch in (1, 64, 512):
        torch.compiler.reset()
        models = contenders(device) | {"compiled": General(K).to(device)}
        models["compiled"].layer.compile_iteration(dynamic=False)
        times = race({name: training(model, b[:batch]) for name, model in models.items()}, 5)
        own, path, compiled = (times.pop(name) for name in ("torchpds", "UnrolledPDS", "compiled"))
        yield from (against(f"batch {batch}", own, *peer) for peer in times.items())
        yield against(
            f"batch {batch}, `UnrolledPDS` with no kernel", path, "deepinv", times["deepinv"]
        )
        yield against(
            f"batch {batch}, the same, `compile_iteration`", compiled, "deepinv", times["deepinv"]
        )


def agents(device: str) -> Rows:
    b = simulated(device)
    for graph in ("complete", "sequential", "star"):
        models = {
            name: ours(device, agents=10, graph=graph, backend=name) for name in ("auto", "torch")
        }
        check(graph, models["auto"](b[:2]), models["torch"](b[:2]).detach(), 1e-4)
        times = race({name: training(model, b[:64]) for name, model in models.items()}, 5)
        yield against(
            f"10 agents, {graph}, batch 64", times["auto"], "PyTorch path", times["torch"]
        )
    times = race({str(n): training(ours(device, agents=n), b[:64]) for n in (5, 10, 20, 40)}, 5)
    for n, seconds in times.items():
        yield f"{n} agents, complete, batch 64", f"{1e3 * seconds / int(n):.2f} ms an agent", "", ""


def exact(device: str) -> Rows:
    b = simulated(device)
    layer, signals = cvxpy_layer(POINTS), b.double()
    check("cvxpylayers", layer(signals[:1].cpu()), EXACT(signals[:1]), 2e-2)
    for batch in (1, 4):
        times = race(
            {
                "own": training(EXACT, signals[:batch]),
                "peer": training(layer, signals[:batch].cpu()),
            },
            3,
        )
        yield against(f"exact, batch {batch}", times["own"], "cvxpylayers", times["peer"])
    times = race({"both": training(EXACT, b), "forward": inference(EXACT, b)})
    both, forward = (milliseconds(times[name]) for name in ("both", "forward"))
    yield "exact, batch 512", f"{both}, of which {forward} go forward", "", ""
    threads, variation, signals = (
        torch.get_num_threads(),
        pds.prox.TotalVariation(NU),
        signals.cpu(),
    )
    torch.set_num_threads(1)
    for part in (signals[:1], signals[:64], signals, signals.reshape(1, -1)):
        check("condat_tv", condat(part), variation(part), 1e-6)
        times = race({"own": inference(variation, part), "peer": inference(condat, part)})
        what = f"exact, forward, one thread, {len(part)} × {part.shape[1]:,}"
        yield against(what, times["own"], "condat_tv", times["peer"])
    torch.set_num_threads(threads)


def lengths(device: str) -> Rows:
    shapes = [(2_000_000 // 10**power, 10**power) for power in (3, 4, 5, 6)]
    shapes += [(1, points) for _, points in shapes]
    jobs = {str(shape): training(ours(device), simulate(*shape)[0].to(device)) for shape in shapes}
    for (batch, points), seconds in zip(shapes, race(jobs, 5).values()):
        yield (
            f"{batch:,} × {points:,} points",
            f"{1e9 * seconds / batch / points:.0f} ns a point",
            "",
            "",
        )


def memory(device: str) -> Rows:
    own, peer = (megabytes(build, 500, (512, POINTS), True, device) for build in (denoiser, plain))
    yield (
        "memory, batch 512, K = 500",
        f"{own:.0f} MB",
        f"plain PyTorch: {peer:,.0f} MB",
        f"{peer / own:.0f}",
    )
    for iterations in (50, 500, 5000):
        yield (
            f"memory, forward, batch 512, K = {iterations}",
            f"{megabytes(denoiser, iterations, (512, POINTS), False, device):.0f} MB",
            "",
            "",
        )


def draw(b: Tensor, device: str, path: Path) -> None:
    """Error against the time of a forward pass. Each method gets its best constant step."""
    curves: dict[str, list[tuple[float, float]]] = {}
    minimiser = EXACT(b)

    def add(models: dict[str, Any], signal: Tensor) -> None:
        jobs = {name: inference(model, signal) for name, model in models.items()}
        for name, seconds in race(jobs, 3).items():
            curves.setdefault(name, []).append((1e3 * seconds, error(jobs[name](), minimiser)))

    def best(models: list[Any]) -> float:
        errors = [error(inference(model, b.float())(), minimiser) for model in models]
        return STEPS[errors.index(min(errors))]

    torch.compiler.reset()
    for count in (10, 30, 100, 300, 1000):
        step = best([deepinv_pdcp(count, device, step) for step in STEPS])
        share = best([ours(device, count, share) for share in STEPS])
        add(contenders(device, count, step, share), b.float())
    add(
        {
            "torchpds, exact": EXACT,
            "condat_tv": lambda b: torch.nn.functional.softshrink(condat(b), MU),
            "cvxpylayers": cvxpy_layer(POINTS),
        },
        b.cpu(),
    )
    draw_curves({"fused LASSO": curves}, "milliseconds, forward, one signal", path)
