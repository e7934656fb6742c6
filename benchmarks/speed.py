"""Runs torchpds and its peers in turn, checks their answers, and writes speed.md and speed.png."""

import argparse
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import torch
from measure import inference, megabytes, race, training
from peers import MU, NU, POINTS, General, Plain, condat, cvxpy_layer, deepinv_pdcp
from torch import Tensor

import torchpds as pds
from torchpds.training import simulate

K = 50
STEPS = (0.003, 0.005, 0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.4)
EXACT = pds.prox.FusedLasso(MU, NU)
Rows = Iterator[tuple[str, str, str, str]]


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


def error(x: Tensor, exact: Tensor) -> float:
    return float((x.detach().to(exact) - exact).norm() / exact.norm())


def check(name: str, x: Tensor, exact: Tensor, tolerance: float) -> None:
    if not error(x, exact) <= tolerance:
        raise SystemExit(f"{name} is wrong by {error(x, exact):.1e}, so its time would not count.")


def milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.0f} ms" if seconds >= 0.1 else f"{1e3 * seconds:.3g} ms"


def against(what: str, own: float, peer: str, other: float) -> tuple[str, str, str, str]:
    return what, milliseconds(own), f"{peer}: {milliseconds(other)}", f"{other / own:,.1f}"


def unrolled(b: Tensor, device: str) -> Rows:
    for name, model in contenders(device, 3000, 0.005, 0.005).items():
        check(name, inference(model, b[:2])(), EXACT(b[:2]), 1e-2)
    for batch in (1, 64, 512):
        torch.compiler.reset()
        times = race(
            {name: training(model, b[:batch]) for name, model in contenders(device).items()}
        )
        own, path = times.pop("torchpds"), times.pop("UnrolledPDS")
        yield from (against(f"batch {batch}", own, *peer) for peer in times.items())
        yield against(
            f"batch {batch}, `UnrolledPDS` with no kernel", path, "deepinv", times["deepinv"]
        )


def agents(b: Tensor, device: str) -> Rows:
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


def exact(b: Tensor, device: str) -> Rows:
    layer, signals = cvxpy_layer(POINTS), b.double()
    check("cvxpylayers", layer(signals[:1].cpu()), EXACT(signals[:1]), 2e-2)
    for batch in (1, 8):
        times = race(
            {
                "own": training(EXACT, signals[:batch]),
                "peer": training(layer, signals[:batch].cpu()),
            },
            3,
        )
        yield against(f"exact, batch {batch}", times["own"], "cvxpylayers", times["peer"])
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


def lengths(b: Tensor, device: str) -> Rows:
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


def memory(b: Tensor, device: str) -> Rows:
    own, peer = (megabytes(plain, True, 500, device) for plain in (False, True))
    yield (
        "memory, batch 512, K = 500",
        f"{own:.0f} MB",
        f"plain PyTorch: {peer:,.0f} MB",
        f"{peer / own:.0f}",
    )
    for iterations in (50, 500, 5000):
        yield (
            f"memory, forward, batch 512, K = {iterations}",
            f"{megabytes(False, False, iterations, device):.0f} MB",
            "",
            "",
        )


def draw(b: Tensor, minimiser: Tensor, device: str, path: Path) -> None:
    """Error against the time of a forward pass. Each method gets its best constant step."""
    curves: dict[str, list[tuple[float, float]]] = {}

    def add(models: dict[str, Any], signal: Tensor) -> None:
        jobs = {name: inference(model, signal) for name, model in models.items()}
        for name, seconds in race(jobs, 3).items():
            curves.setdefault(name, []).append((1e3 * seconds, error(jobs[name](), minimiser)))

    def best(models: list[Any]) -> float:
        errors = [error(inference(model, b.float())(), minimiser) for model in models]
        return STEPS[errors.index(min(errors))]

    torch.compiler.reset()
    for count in (10, 30, 100, 300, 1000, 3000):
        step = best([deepinv_pdcp(count, device, step) for step in STEPS])
        share = best([ours(device, count, share) for share in STEPS])
        add(contenders(device, count, step, share), b.float())
    add(
        {
            "torchpds, exact": EXACT,
            "condat_tv": lambda b: pds.prox.L1(MU)(condat(b)),
            "cvxpylayers": cvxpy_layer(POINTS),
        },
        b.cpu(),
    )
    figure, plot = plt.subplots(figsize=(8, 5), layout="constrained")
    for name, points in curves.items():
        times, errors = zip(*points)
        plot.loglog(
            times, [max(e, 1e-8) for e in errors], "o-" if len(points) > 1 else "D", label=name
        )
    plot.set(
        xlabel="milliseconds, forward, one signal", ylabel="relative error (no lower than 1e-8)"
    )
    plot.legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", type=Path, help="gbm_experiment.csv, for the plot")
    parser.add_argument("--out", type=Path, default=Path("docs"))
    options = parser.parse_args()
    torch.manual_seed(0)
    b, device = simulate(512, POINTS)[0].to(options.device), options.device
    cores = f"{torch.get_num_threads()} CPU cores ({torch.backends.cpu.get_cpu_capability()})"
    hardware = torch.cuda.get_device_name(device) if b.is_cuda else cores
    versions = ", ".join(
        f"{name} {version(name)}"
        for name in ("torch", "numba", "deepinv", "cvxpylayers", "condat_tv")
    )
    lines = [
        "# Measured speed\n",
        f"Written by `benchmarks/speed.py`, on {hardware}, with {versions}.",
        "Unless a row says otherwise: forward and backward, 990 points, K = 50, steps for each",
        "iteration. [Performance](performance.md) gives the method.\n",
        "| what | torchpds | peer | ratio |\n|---|---|---|---|",
    ]
    for section in (unrolled, agents, exact, lengths, memory):
        for row in section(b, device):
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
    signal = (
        torch.tensor(pd.read_csv(options.data)["b"]).to(device)[None]
        if options.data
        else b[:1].double()
    )
    options.out.mkdir(parents=True, exist_ok=True)
    draw(signal, EXACT(signal), device, options.out / "speed.png")
    source = "the GBM profile" if options.data else "a simulated profile"
    lines.append(f"\nOn {source}, with K from 10 to 3,000 and the best constant step for each:\n")
    lines.append("![Error against time](speed.png)\n")
    (options.out / "speed.md").write_text("\n".join(lines))


if __name__ == "__main__":
    main()
