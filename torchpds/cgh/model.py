"""A network that predicts the fusion penalty at each position, from the profile alone."""

import numpy as np
import torch
from torch import Tensor, nn

from .._support.checks import count, floating
from ..prox.chain import fused_lasso
from .chains import Chains

WINDOWS = (1 / 128, 1 / 32, 1 / 8, 1 / 3, 1)  # as shares of the chain
FEATURES = 2 * len(WINDOWS) + 7


def features(chains: Chains) -> Tensor:
    """A row for the gap after each probe. None depends on the chromosome's name or on labels.

    For several window sizes they give the step between the means on the gap's two sides, and how
    it compares with the largest step in the chain. Each is a logarithm, scaled to be of order 1.
    """
    first, stop = chains.spread(chains.offsets[:-1]), chains.spread(chains.offsets[1:])
    cut, n = np.arange(1, len(first) + 1), stop - first
    noise = chains.spread(chains.noise() + 1e-3)
    # The median of three removes lone outliers.
    before, after = (
        chains.value[np.maximum(cut - 2, first)],
        chains.value[np.minimum(cut, stop - 1)],
    )
    smooth = np.clip(chains.value, np.minimum(before, after), np.maximum(before, after))
    sums = np.append(0, smooth.cumsum())
    columns = []
    for share in WINDOWS:
        reach = np.maximum(3, (share * n).astype(int))
        left, right = np.minimum(reach, cut - first), np.minimum(reach, stop - cut)
        step = (sums[cut + right] - sums[cut]) / np.maximum(right, 1) - (
            sums[cut] - sums[cut - left]
        ) / left
        strength = (
            np.abs(step) * np.sqrt(2 * left * right / (left + right) / np.minimum(reach, n / 2))
            + 0.01
        )
        peak = chains.spread(np.maximum.reduceat(strength, chains.offsets[:-1]))
        columns += [np.log(strength) + 2.5, 2 * strength / peak - 1]
    mean = (sums[stop] - sums[first]) / n
    spread = np.sqrt(chains.spread(np.add.reduceat((smooth - mean) ** 2, chains.offsets[:-1])) / n)
    span = chains.start[stop - 1] - chains.start[first] + 1
    columns += [
        np.log(n) - 6,
        2 * (np.log(noise) + 2.3),
        2 * np.log(spread / noise + 0.1),
        np.log(peak) + 2,
        np.log((np.minimum(cut - first, stop - cut) + 1) / n) + 1.7,
        np.log1p((chains.start[np.minimum(cut, stop - 1)] - chains.start) / span * 50),
        np.log(np.abs(after - chains.value) / noise + 1) - 0.7,
    ]
    return torch.from_numpy(np.stack(columns, 1, dtype=np.float32))


class BreakpointModel(nn.Module):
    """The exact total variation prox, with ν = 0.03·(probes in the chain)·exp(network)."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.width = count(width, "width")
        last = nn.Linear(width, 1)
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)
        hidden = nn.Linear(FEATURES, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
        self.network = nn.Sequential(*hidden, last)

    def configuration(self) -> dict[str, object]:
        """The arguments that rebuild this module."""
        return {"width": self.width}

    def forward(self, b: Tensor) -> Tensor:
        """Fit evenly spaced signals along the last axis. Gradients treat the features as fixed."""
        if not floating(b, "b").numel():
            return b.clone()
        flat, points = b.flatten().double(), b.shape[-1]
        position = np.arange(len(flat)) % points + 1.0
        offsets = np.arange(0, len(flat) + 1, points)
        chains = Chains(flat.numpy(force=True), np.ones(len(flat)), position, position, offsets)
        rows = features(chains._replace(value=np.nan_to_num(chains.value, posinf=0, neginf=0)))
        nu = self.penalties(chains, rows).reshape(b.shape)[..., :-1].to(b.device)
        return fused_lasso(b.double(), 1.0, 0.0, nu).to(b.dtype)

    def penalties(self, chains: Chains, rows: Tensor | None = None) -> Tensor:
        """ν after each probe, in float64. `rows` are the chains' features, if they are at hand."""
        like = next(self.parameters())
        output = self.network((features(chains) if rows is None else rows).to(like))[:, 0].double()
        mass = chains.spread(np.add.reduceat(chains.weight, chains.offsets[:-1]))
        return 0.03 * torch.from_numpy(mass).to(like.device) * (8 * (output / 8).tanh()).exp()

    def fit(self, chains: Chains, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The fit, and the penalties that gave it."""
        nu = self.penalties(chains, rows)
        given = chains.value, chains.weight, chains.linked()
        value, weight, linked = (torch.from_numpy(v).to(nu) for v in given)
        weights = 1.0 if (chains.weight == 1).all() else weight
        return fused_lasso(value, weights, 0.0, (nu * linked)[:-1]), nu

    def jumps(self, chains: Chains, rows: Tensor | None = None) -> np.ndarray:
        """The probes at which the fit starts a new piece."""
        return np.flatnonzero(np.diff(self.fit(chains, rows)[0].numpy(force=True))) + 1
