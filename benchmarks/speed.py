"""Runs torchpds and its peers in turn, checks their answers, and writes speed.md and its plots."""

import argparse
from importlib.metadata import version
from pathlib import Path

import image_speed as images
import pandas as pd
import signal_speed as signals
import torch

SECTIONS = {
    "Images": (
        "K = 30, isotropic, with a weight of 0.1. Exact lines run on a noisy 128 × 128 photograph.",
        (images.kernel, images.sizes, images.memory, images.accuracy),
    ),
    "Signals": (
        "990 points, K = 50, with steps for each iteration.",
        (signals.unrolled, signals.agents, signals.exact, signals.lengths, signals.memory),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", type=Path, help="gbm_experiment.csv, for the plot of signals")
    parser.add_argument("--out", type=Path, default=Path("docs"))
    options = parser.parse_args()
    torch.manual_seed(0)
    device, out = options.device, options.out
    cores = f"{torch.get_num_threads()} CPU cores ({torch.backends.cpu.get_cpu_capability()})"
    hardware = cores if device == "cpu" else torch.cuda.get_device_name(device)
    packages = ("torch", "numba", "deepinv", "cvxpylayers", "condat_tv", "scikit-image")
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    lines = [
        "# Measured speed\n",
        f"Written by `benchmarks/speed.py`, on {hardware}, with {versions}.",
        "Unless a row says otherwise, it is forward and backward, in float32.",
        "[Performance](performance.md) gives the method.",
    ]
    for title, (setting, parts) in SECTIONS.items():
        lines.append(
            f"\n## {title}\n\n{setting}\n\n| what | torchpds | peer | ratio |\n|---|---|---|---|"
        )
        for row in (row for part in parts for row in part(device)):
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
    out.mkdir(parents=True, exist_ok=True)
    images.draw(device, out / "speed-images.png")
    signal = signals.simulated(device)[:1].double()
    if options.data:
        signal = torch.tensor(pd.read_csv(options.data)["b"]).to(device)[None]
    signals.draw(signal, device, out / "speed.png")
    source = "the GBM profile" if options.data else "a simulated profile"
    lines += [
        "\n## Error against time\n",
        "K runs from 10 to 1,000. On the photograph, with weight 0.3 and our steps untuned:\n",
        "![Error against time, for an image](speed-images.png)\n",
        f"On {source}, with the best constant step for each method and K:\n",
        "![Error against time, for a signal](speed.png)\n",
    ]
    (out / "speed.md").write_text("\n".join(lines))


if __name__ == "__main__":
    main()
