"""Learning the penalty from labelled regions."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..training.board import log_signals
from ..training.tasks import Task
from .breaks import Breaks
from .chains import Chains
from .coordinates import LONG, gaps_in
from .labels import mistakes
from .model import BreakpointModel, features
from .noise import noise

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

BATCH = 48
SHARPNESS = 3.0


class Breakpoints(Task):
    """Logistic regression on how near each labelled region is to holding a jump.

    At the minimiser, the running sum of residuals stays within ±ν, and meets it at a jump. So
    (|running sum| + |jump|·lever)/ν passes 1 exactly where a jump appears, and has a gradient on
    both sides of that. Its largest value in a region is the region's score.
    """

    metric = "share of labels wrong"
    steps = 1500
    learning_rate = 0.005

    def __init__(
        self, chains: Chains, training: pd.DataFrame, held_out: pd.DataFrame, seed: int
    ) -> None:
        super().__init__()
        self.model, self.chains, self.seed = BreakpointModel(), chains, seed
        self.labels, self.held_out = training, held_out
        self.features = torch.cat([features(piece) for piece in chains.pieces()])

    def forward(self, step: int, share: slice) -> Tensor:
        drawn = np.random.default_rng((self.seed, step)).integers(len(self.labels), size=BATCH)
        labels = self.labels.iloc[drawn[share]]
        chains, index = self.chains.select(labels["chain"].to_numpy())
        x, nu = self.model.fit(chains, self.features[index])
        gap = _midpoints(chains)
        inside = (gap >= chains.spread(labels["min"].to_numpy())) & (
            gap <= chains.spread(labels["max"].to_numpy())
        )
        at = np.flatnonzero(inside & chains.linked())
        region = np.searchsorted(chains.offsets, at, "right") - 1
        lever = (
            (at + 1 - chains.offsets[region])
            * (chains.offsets[region + 1] - at - 1)
            / chains.sizes[region]
        )
        value, weight, levers = (torch.from_numpy(v).to(x) for v in (*chains[:2], lever))
        running = (weight * (x - value)).cumsum(0)  # each chain's residuals sum to 0
        tension = (running[at].abs() + x.diff()[at].abs() * levers * weight.mean()) / nu[at]
        regions = torch.from_numpy(region).to(x.device)
        scores = x.new_full((len(labels),), 1e-3).scatter_reduce(0, regions, tension, "amax")
        sign = 2 * torch.tensor(labels["breakpoint"].to_numpy()).to(x) - 1
        return torch.nn.functional.softplus(-sign * SHARPNESS * scores.log()).sum() / BATCH

    def score(self) -> float:
        chosen = self.held_out["chain"].unique()
        chains, index = self.chains.select(chosen)
        breaks = Breaks(chains, noise(chains, chosen), gaps_in(chains) == LONG)
        last = breaks.refine(self.model.jumps(chains, self.features[index]))[1:] - 1
        jumps = last[chains.linked()[last]]
        return float(
            mistakes(self.held_out, chains.spread(chosen)[jumps], _midpoints(chains)[jumps]).mean()
        )

    @torch.no_grad()
    def log(self, writer: "SummaryWriter", step: int) -> None:
        example = self.held_out.sort_values("breakpoint")["chain"].to_numpy()[-1:]
        chains, index = self.chains.select(example)
        x, nu = self.model.fit(chains, self.features[index])
        log_signals(writer, step, noisy=torch.from_numpy(chains.value), fitted=x)
        writer.add_scalar("penalties/nu", nu.median().item(), step)
        writer.add_histogram("penalties/log_nu", nu.log(), step)


def split(labels: pd.DataFrame, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Labels to train on, and those of a tenth of the samples to score by."""
    samples = np.random.default_rng(seed).permutation(labels["sample"].unique())
    if len(samples) < 2:
        raise ValueError("Training needs labels on at least two samples, to hold one out.")
    held = labels["sample"].isin(samples[::10])
    return labels[~held], labels[held]


def _midpoints(chains: Chains) -> np.ndarray:
    return (chains.end + np.roll(chains.start, -1)) / 2
