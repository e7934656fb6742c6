"""From probes to a fit, and from a fit to called segments."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from .._support.checks import nonnegative
from ..denoisers import FusedLassoDenoiser
from ..prox.chain import fused_lasso
from .breaks import Breaks
from .chains import Chains
from .coordinates import LONG, SHORT
from .model import BreakpointModel
from .noise import noise, repeats
from .profiles import Profiles


@torch.no_grad()
def fit(
    profiles: Profiles, mu: float = 0.0, nu: float | None = None, model: Any = None
) -> np.ndarray:
    """A value for each of `profiles.chains`' probes.

    Args:
        profiles: what `read` gave.
        mu: the sparsity penalty, which pulls the fit towards 0.
        nu: with this fusion penalty, the fit is the exact minimiser. Without, it finds the breaks
            that the data support, and gives the weighted mean between them.
        model: a `BreakpointModel` to propose the breaks, or a `FusedLassoDenoiser` to apply.
    """
    mu, nu = float(nonnegative(mu, "mu")), None if nu is None else float(nonnegative(nu, "nu"))
    if not isinstance(model, BreakpointModel | FusedLassoDenoiser | None):
        raise ValueError(
            f"A {type(model).__name__} does not fit profiles; use a model for signals."
        )
    whole, parts = profiles.chains, []
    by_breaks = isinstance(model, BreakpointModel) or (model is None and nu is None)
    sigma = noise(whole, profiles.samples) if by_breaks else None
    for chosen in whole.groups():
        chains, index = whole.select(chosen)
        value, weight = torch.from_numpy(chains.value), torch.from_numpy(chains.weight)
        if sigma is not None:
            gaps = profiles.gaps[index] >= (SHORT if model is None else LONG)
            breaks = Breaks(chains, sigma[chosen], gaps)
            if isinstance(model, BreakpointModel):
                cuts = breaks.refine(model.jumps(chains))
            else:
                cuts = breaks.find()
            parts.append(_heights(chains, cuts, mu))
        elif model is not None:
            sizes, dtype = chains.sizes.tolist(), next(model.parameters(), value).dtype
            for b, w in zip(value.to(dtype).split(sizes), weight.split(sizes)):
                parts.append(model(b, weight=None if (w == 1).all() else w).double().numpy())
        else:
            penalties = torch.from_numpy(nu * chains.linked())[:-1]
            x = fused_lasso(value, 1.0 if (weight == 1).all() else weight, mu, penalties)
            parts.append(x.numpy())
    return np.concatenate(parts) + 0.0


@torch.no_grad()
def pieces_of(profiles: Profiles, model: FusedLassoDenoiser) -> np.ndarray:
    """A fit with flat pieces, between the breaks of the model's minimiser that the data support.

    Penalties that denoise best leave staircases, whose every step would be a segment.
    """
    exact = FusedLassoDenoiser(model.mu, model.nu, learn_penalties=False, resolvent="exact")
    chains, mu = profiles.chains, float(torch.as_tensor(model.mu).mean())
    jumps = np.flatnonzero(np.diff(fit(profiles, model=exact))) + 1
    breaks = Breaks(chains, noise(chains, profiles.samples), profiles.gaps >= SHORT)
    return _heights(chains, breaks.support(jumps), mu)


def _heights(chains: Chains, cuts: np.ndarray, mu: float) -> np.ndarray:
    first = _between_positions(chains, cuts[:-1])
    counts, mass = np.diff(first, append=len(chains.value)), np.add.reduceat(chains.weight, first)
    sums = np.add.reduceat(chains.weight * chains.value, first)
    return np.repeat(np.sign(sums) * (np.abs(sums) - mu * counts).clip(0) / mass, counts)


def _between_positions(chains: Chains, first: np.ndarray) -> np.ndarray:
    """A cut among probes that share a position moves past them, so that segments cannot overlap."""
    allowed = np.flatnonzero(np.append(True, (np.diff(chains.start) > 0) | ~chains.linked()[:-1]))
    places = np.unique(np.searchsorted(allowed, first))
    return allowed[places[places < len(allowed)]]


def segment(
    profiles: Profiles, fitted: np.ndarray, threshold: float = 0.15, short_gaps: bool = True
) -> pd.DataFrame:
    """A row for each constant piece of the fit, with SEG's six columns and a call.

    Segments do not overlap, and do not span a gap. `seg.mean` is the weighted mean of the probes.
    With `short_gaps=False` they span gaps below 10 Mb. That suits a `BreakpointModel`, whose labels
    count every boundary as a break.

    Adjacent segments at least `threshold` above 0 are a gain, and those as far below are a loss,
    if their joint mean is three standard errors from 0, or more where a sample has very many.
    Where a segment's mean falls short, its fitted height counts instead, up to two standard errors
    from that mean. Values that are not known to be log ratios get an empty call.
    """
    chains, threshold = profiles.chains, float(nonnegative(threshold, "threshold"))
    level = np.abs(np.diff(fitted)) <= 1e-12 * np.abs(chains.value).max()
    joined = level & (chains.linked() & (profiles.gaps < (SHORT if short_gaps else LONG)))[:-1]
    first = _between_positions(chains, np.flatnonzero(np.append(True, ~joined)))
    chain = np.searchsorted(chains.offsets, first, "right") - 1
    means = np.add.reduceat(chains.weight * chains.value, first)
    means /= np.add.reduceat(chains.weight, first)
    start, end = chains.start[first], np.maximum.reduceat(chains.end, first)
    whole = not (chains.start % 1).any() and not (chains.end % 1).any()
    before_next = start[1:] - 1 if whole else np.nextafter(start[1:], -np.inf)
    end[:-1] = np.where(np.diff(chain) == 0, np.minimum(end[:-1], before_next), end[:-1])
    calls = _calls(profiles, first, chain, means, fitted[first], threshold)
    return pd.DataFrame(
        {
            "ID": profiles.samples[chain],
            "chrom": profiles.chromosomes[chain],
            "loc.start": start.astype(np.int64) if whole else start,
            "loc.end": end.astype(np.int64) if whole else end,
            "num.mark": np.diff(first, append=len(fitted)),
            "seg.mean": means,
            "call": calls if profiles.log_ratios else "",
        }
    )


def _calls(
    profiles: Profiles,
    first: np.ndarray,
    chain: np.ndarray,
    means: np.ndarray,
    fitted: np.ndarray,
    threshold: float,
) -> np.ndarray:
    chains = profiles.chains
    counts = np.diff(first, append=len(chains.value))
    sigma = noise(chains, profiles.samples)[chain]
    weight = chains.weight * ~repeats(chains)
    mass = np.add.reduceat(weight, first).clip(1e-300)
    # An outlier must not carry its segment over the threshold.
    centre, reach = np.repeat(means, counts), np.repeat(4 * sigma, counts) / np.sqrt(chains.weight)
    means = (
        np.add.reduceat(weight * chains.value.clip(centre - reach, centre + reach), first) / mass
    )
    slack = 2 * sigma / np.sqrt(mass)
    heights = np.where(abs(means) >= threshold, means, fitted.clip(means - slack, means + slack))
    side = (heights > 0) * 2 - 1
    side *= abs(heights) >= threshold
    run = np.cumsum(np.append(False, (np.diff(side) != 0) | (np.diff(chain) != 0)))
    sums, masses = np.bincount(run, means * mass)[run], np.bincount(run, mass)[run]
    sample = pd.factorize(profiles.samples)[0]
    bar = np.maximum(3, np.sqrt(2 * np.log(np.bincount(sample))) + 0.5)[sample[chain]]
    side *= side * sums >= bar * sigma * np.sqrt(masses)
    return np.where(np.isnan(sigma), "", np.array(["loss", "neutral", "gain"])[1 + side])
