"""From probes to a fit, and from a fit to called segments."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from .._checks import nonnegative
from ..denoisers import FusedLassoDenoiser
from ..prox.chain import fused_lasso
from .chains import Chains
from .model import BreakpointModel
from .profiles import Profiles


def default_nu(chains: Chains) -> Any:
    """σ·max(√n / 2, √(2 log n)) for each chain, times its mean weight.

    Noise of size σ makes running sums of order σ√n, and single points of up to σ√(2 log n).
    """
    n = chains.sizes
    weight = np.add.reduceat(chains.weight, chains.offsets[:-1]) / n
    return chains.noise() * weight * np.maximum(np.sqrt(n) / 2, np.sqrt(2 * np.log(n)))


@torch.no_grad()
def fit(profiles: Profiles, mu: float = 0.0, nu: float | None = None, model: Any = None) -> Any:
    """A value for each of `profiles.chains`' probes: the exact minimiser's, or a model's."""
    mu, nu = float(nonnegative(mu, "mu")), None if nu is None else float(nonnegative(nu, "nu"))
    if not isinstance(model, BreakpointModel | FusedLassoDenoiser | None):
        raise ValueError(
            f"A {type(model).__name__} does not fit profiles; use a model for signals."
        )
    parts = []
    for chains in profiles.chains.pieces():
        value, weight = torch.from_numpy(chains.value), torch.from_numpy(chains.weight)
        if isinstance(model, BreakpointModel):
            parts.append(model.fit(chains)[0])
        elif model is not None:
            sizes, dtype = chains.sizes.tolist(), next(model.parameters(), value).dtype
            for b, w in zip(value.to(dtype).split(sizes), weight.split(sizes)):
                parts.append(model(b, weight=None if (w == 1).all() else w).double())
        else:
            penalty = chains.spread(default_nu(chains)) if nu is None else nu
            penalties = torch.from_numpy(penalty * chains.linked())[:-1]
            parts.append(fused_lasso(value, 1.0 if (weight == 1).all() else weight, mu, penalties))
    return torch.cat(parts).numpy() + 0.0


def segment(profiles: Profiles, fitted: Any, threshold: float = 0.15) -> pd.DataFrame:
    """A row for each constant piece of the fit, with SEG's six columns and a call.

    Adjacent segments at least `threshold` above 0 are a gain, and those as far below are a loss,
    if their joint mean is three standard errors from 0. Where a segment's mean falls short, its
    fitted height counts instead, up to two standard errors from that mean.
    """
    chains, threshold = profiles.chains, float(nonnegative(threshold, "threshold"))
    level = np.abs(np.diff(fitted)) <= 1e-10 * np.abs(chains.value).max()
    first = np.flatnonzero(np.append(True, ~(level & chains.linked()[:-1])))
    counts = np.diff(first, append=len(fitted))
    chain = np.searchsorted(chains.offsets, first, "right") - 1
    means = np.add.reduceat(chains.value, first) / counts
    noise = chains.noise()[chain]
    slack = 2 * noise / np.sqrt(counts)
    heights = np.where(
        abs(means) >= threshold, means, fitted[first].clip(means - slack, means + slack)
    )
    side = np.sign(heights).astype(int) * (abs(heights) >= threshold)
    run = np.cumsum(np.append(False, (np.diff(side) != 0) | (np.diff(chain) != 0)))
    sums, sizes = np.bincount(run, means * counts)[run], np.bincount(run, counts)[run]
    side *= side * sums >= 3 * noise * np.sqrt(sizes)
    return pd.DataFrame(
        {
            "ID": profiles.samples[chain],
            "chrom": profiles.chromosomes[chain],
            "loc.start": chains.start[first].round().astype(np.int64),
            "loc.end": np.maximum.reduceat(chains.end, first).round().astype(np.int64),
            "num.mark": counts,
            "seg.mean": means,
            "call": np.array(["loss", "neutral", "gain"])[1 + side],
        }
    )
