"""What the imaging recipes share: their options, their score and their picture."""

import argparse
from collections.abc import Mapping
from pathlib import Path

import matplotlib.pyplot as plt
from torch import Tensor


def parser_for(description: str | None, name: str, iterations: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--iterations", type=int, default=iterations)
    parser.add_argument("--out", type=Path, default=Path(f"runs/{name}.png"))
    return parser


def psnr(x: Tensor, truth: Tensor) -> float:
    return -10 * (x - truth).square().mean().log10().item()


def scored(results: Mapping[str, Tensor], truth: Tensor) -> dict[str, Tensor]:
    """Prints each result's PSNR, and returns the panels of a picture."""
    for name, x in results.items():
        print(f"{name}: {psnr(x, truth):.2f} dB")
    return {f"{name}, {psnr(x, truth):.1f} dB": x for name, x in results.items()} | {"truth": truth}


def show(panels: Mapping[str, Tensor], out: Path) -> None:
    """Each panel is (1, channels, height, width), from 0 to 1."""
    figure, axes = plt.subplots(
        1, len(panels), figsize=(2.8 * len(panels), 3.15), layout="constrained"
    )
    for plot, (title, x) in zip(axes, panels.items()):
        plot.imshow(x[0].detach().clamp(0, 1).permute(1, 2, 0), cmap="gray", vmin=0, vmax=1)
        plot.set_title(title, fontsize=10)
        plot.axis("off")
    out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(out, dpi=80)
    print("Wrote", out)
