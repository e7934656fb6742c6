"""Fills gaps in the Mauna Loa CO₂ record by trend filtering, whose penalty a network predicts.

The weekly record is Keeling and Whorf's, as statsmodels ships it, and has gaps of its own. Runs of
six more weeks are hidden, and predicted. The network trains on the years before 1985, and all
methods are scored on the later ones.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.interpolate import make_smoothing_spline
from statsmodels.datasets import co2
from torch import Tensor, nn

import torchpds as pds
from torchpds import fields, linear, prox

WEEKS, GAP, YEAR, SPLIT = 156, 6, 365.25 / 7, 1985


class TrendFilter(nn.Module):
    """A piecewise linear fit. Where it may bend depends on the season."""

    def __init__(self, iterations: int = 40) -> None:
        super().__init__()
        self.penalty = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
        self.layer = pds.UnrolledPDS(iterations=iterations)

    def weights(self, t: Tensor) -> Tensor:
        angle = 2 * torch.pi * (t / YEAR).frac().float()
        return self.penalty(torch.stack([angle.cos(), angle.sin()], -1))[..., 0].exp()

    def forward(self, t: Tensor, y: Tensor, weight: float | None = None) -> Tensor:
        """t is in weeks, and y is NaN where it is missing."""
        bends = prox.L1(self.weights(t[:, 1:-1]) if weight is None else weight)
        data = fields.LeastSquares(y, weight=y.isfinite().to(y))
        # In a gap, any convex path between two bends costs the same. This picks the smoothest.
        smooth = fields.LeastSquares(0.0, rows := linear.Difference(2, times=t), 1.0)
        return self.layer(pds.Problem([], [(bends, rows)], [data, smooth]), y)


def windows(t: Tensor, y: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Times, values with hidden runs, and all values."""
    index = torch.randint(len(t) - WEEKS, (count, 1)) + torch.arange(WEEKS)
    starts = torch.randint(10, WEEKS - 10 - GAP, (count, 4, 1))
    hidden = ((torch.arange(WEEKS) >= starts) & (torch.arange(WEEKS) < starts + GAP)).any(1)
    return t[index], y[index].masked_fill(hidden, torch.nan), y[index]


def error(found: Tensor, given: Tensor, truth: Tensor) -> Tensor:
    return (found - truth)[given.isnan()].square().mean().sqrt()


def spline(t: Tensor, y: Tensor) -> Tensor:
    """SciPy's, which chooses its smoothness by cross-validation."""
    t, seen = t - t[0], y.isfinite()
    return torch.tensor(make_smoothing_spline(t[seen].numpy(), y[seen].numpy())(t.numpy()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--windows", type=int, default=200)
    parser.add_argument("--out", type=Path, default=Path("runs/co2.png"))
    options = parser.parse_args()
    torch.manual_seed(0)
    record = co2.load_pandas().data["co2"].dropna()
    t = torch.tensor((record.index - np.datetime64("1958-01-01")).days.to_numpy() / 7)
    y, early = torch.tensor(record.to_numpy()), torch.tensor(record.index.year < SPLIT)
    model = TrendFilter()
    optimiser = torch.optim.Adam(model.penalty.parameters(), 0.02)
    for _ in range(options.steps):
        times, given, truth = windows(t[early], y[early], 32)
        optimiser.zero_grad()
        error(model(times, given), given, truth).backward()
        nn.utils.clip_grad_norm_(model.penalty.parameters(), 0.1)
        optimiser.step()

    model.requires_grad_(False)
    times, given, truth = windows(t[early], y[early], options.windows)
    best = min(2.0 ** np.arange(-4, 4), key=lambda w: error(model(times, given, w), given, truth))
    times, given, truth = windows(t[~early], y[~early], options.windows)
    results = {
        "smoothing spline": torch.stack(list(map(spline, times, given))),
        "best constant penalty": model(times, given, best),
        "predicted penalty": model(times, given),
    }
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 4.5), layout="constrained")
    years, hidden = 1958 + times[0] / YEAR, given[0].isnan()
    top.plot(years, given[0], "k.", markersize=3)
    top.plot(years[hidden], truth[0, hidden], "rx", markersize=4, label="hidden")
    for name, found in results.items():
        print(f"{name}: error {error(found, given, truth):.3f} ppm")
        top.plot(years, found[0], linewidth=1, label=name)
    top.set(ylabel="CO₂, ppm")
    top.legend(fontsize=7, ncols=2)
    bottom.semilogy(years, model.weights(times[0]))
    bottom.set(xlabel="year", ylabel="predicted penalty")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out, dpi=90)
    print("Wrote", options.out)


if __name__ == "__main__":
    main()
