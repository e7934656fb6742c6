"""Runs torchpds and its peers in turn, checks their answers, and writes speed.md and its plots.

Each section's rows are kept in runs/speed, so that one can be measured again without the others.
"""

import argparse
import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import deblurring
import filters
import image_speed as images
import matplotlib.pyplot as plt
import pandas as pd
import signal_speed as signals
import torch
from measure import Rows

KEPT = Path("runs/speed")
PACKAGES = ("torch", "numba", "deepinv", "cvxpylayers", "condat_tv", "scikit-image")


class Section(NamedTuple):
    """`headlines` gives a title to the first row whose name and peer start as its value says."""

    setting: str
    parts: Sequence[Callable[[str], Rows]]
    headlines: dict[str, tuple[str, str]]
    plot: str = ""


def sections() -> dict[str, Section]:
    return {
        "Learned filters": Section(
            "The networks have 8 iterations, each with 24 filters of 5 × 5, and one weight map.",
            [lambda _: filters.networks(), lambda _: filters.share_of_peak()],
            {"training learned filters, against plain PyTorch": ("8 banks on 16", "PyTorch")},
        ),
        "Deblurring": Section(
            "A Gaussian blur on 256². Total variation goes through `UnrolledPDS` with no scheme.",
            [lambda _: deblurring.solvers(), lambda _: deblurring.networks()],
            {
                "total variation deblurring, against deepinv's tuned solver": (
                    "to 0.001",
                    "deepinv",
                ),
                "Reconstructor, against eight passes of DRUNet": ("`Reconstructor`", "DRUNet"),
            },
        ),
        "Image denoising": Section(
            "`TotalVariationDenoiser`, isotropic, with K = 30 and a weight of 0.1. Exact lines run "
            "on a noisy photograph of 128 × 128.",
            [images.kernel, images.sizes, images.memory, images.accuracy],
            {
                "training total variation, against deepinv": ("4 × 3", "deepinv"),
                "training total variation, against torch.compile": ("4 × 3", "torch.compile"),
            },
            "K runs from 10 to 1,000, with a weight of 0.3 and our steps untuned:\n\n"
            "![Error against time, for an image](speed-images.png)",
        ),
        "Signals": Section(
            "`FusedLassoDenoiser` on 990 points, with K = 50 and steps for each iteration.",
            [signals.unrolled, signals.agents, signals.exact, signals.lengths, signals.memory],
            {
                "training the fused LASSO, against deepinv": ("batch 64", "deepinv"),
                "the exact prox, against cvxpylayers": ("exact, batch 1", "cvxpylayers"),
            },
            "K runs from 10 to 1,000, with the best constant step for each method and K:\n\n"
            "![Error against time, for a signal](speed.png)",
        ),
    }


def measure(title: str, section: Section, options: argparse.Namespace) -> None:
    torch.manual_seed(0)
    device, rows, threads = options.device, [], torch.get_num_threads()
    for row in (row for part in section.parts for row in part(device)):
        rows.append(row)
        print(" | ".join(row), flush=True)
    cores = f"{threads} CPU core{'s' * (threads > 1)} ({torch.backends.cpu.get_cpu_capability()})"
    on_gpu = device != "cpu" and section.plot  # the other sections are about the CPU's kernel
    hardware = torch.cuda.get_device_name(device) if on_gpu else cores
    (KEPT / f"{title}.json").write_text(json.dumps({"hardware": hardware, "rows": rows}))
    if title == "Image denoising":
        images.draw(device, options.out / "speed-images.png")
    if title == "Signals":
        signal = signals.simulated(device)[:1].double()
        if options.data:
            signal = torch.tensor(pd.read_csv(options.data)["b"]).to(device)[None]
        signals.draw(signal, device, options.out / "speed.png")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> list[str]:
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return [f"| {' | '.join(header)} |\n{'|---' * len(header)}|", *lines, ""] if lines else []


def by_work(compared: Iterable[Sequence[str]]) -> Iterator[tuple[str, str, str]]:
    """One row for each piece of work, with all its peers."""
    for (what, own), rows in itertools.groupby(compared, lambda row: row[1:3]):
        yield (
            "<br>".join(f"**{rounded(ratio)}** against {peer}" for ratio, *_, peer in rows),
            what,
            own,
        )


def rounded(ratio: str) -> str:
    """To the two digits that a noisy machine supports."""
    value = 0 if ratio.endswith("%") else float(ratio.replace(",", ""))
    return f"{float(f'{value:.2g}'):,.0f}" if value >= 10 else ratio


def write_page(every: dict[str, Section], out: Path) -> None:
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    lines = [
        "# Measured speed\n",
        "![How many times as fast torchpds is](speed-ratios.png)\n",
        "A ratio is the peer's time, or memory, over ours, from one run in which they took turns. "
        "Unless a row says otherwise, it is forward and backward, in float32. "
        "[Performance](performance.md) gives the method, and says where we lose.\n",
        f"`benchmarks/speed.py` wrote this page, with {versions}.\n",
    ]
    ratios = {}
    for title, section in every.items():
        if not (KEPT / f"{title}.json").exists():
            continue
        kept = json.loads((KEPT / f"{title}.json").read_text())
        compared = [(ratio, what, own, peer) for what, own, peer, ratio in kept["rows"] if ratio]
        for label, (name, rival) in section.headlines.items():
            found = (
                r
                for r, what, _, peer in compared
                if what.startswith(name) and peer.startswith(rival)
            )
            ratios[label] = float(next(found).replace(",", ""))
        lines += [f"## {title}\n", f"{section.setting} It ran on {kept['hardware']}.\n"]
        lines += table(["ratio, and the peer", "work", "torchpds"], by_work(compared))
        lines += [section.plot + "\n"] * bool(section.plot)
        lines += table(
            ["torchpds alone", "result"], [row[:2] for row in kept["rows"] if not row[3]]
        )
    (out / "speed.md").write_text("\n".join(lines))
    figure, plot = plt.subplots(figsize=(8.5, 0.9 + 0.36 * len(ratios)), layout="constrained")
    bars = plot.barh(list(ratios), [r - 1 for r in ratios.values()], left=1)
    plot.bar_label(bars, [rounded(f"{r:.1f}") for r in ratios.values()], padding=3)
    plot.set(xlabel="times as fast", xscale="log", xlim=(0.3, 4 * max(ratios.values())))
    plot.invert_yaxis()
    figure.savefig(out / "speed-ratios.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", type=Path, help="gbm_experiment.csv, for the plot of signals")
    parser.add_argument("--sections", nargs="*", help="by default, all")
    parser.add_argument("--out", type=Path, default=Path("docs"))
    options = parser.parse_args()
    every = sections()
    for folder in (KEPT, options.out):
        folder.mkdir(parents=True, exist_ok=True)
    for title in every if options.sections is None else options.sections:
        measure(title, every[title], options)
    write_page(every, options.out)


if __name__ == "__main__":
    main()
