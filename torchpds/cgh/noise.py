"""How noisy the probes are, and which of them are news."""

import numpy as np

from .chains import Chains

MEDIAN_SIZE = 0.6745  # of a standard normal variable
POOLED_STEPS = 20  # as how many of a chain's own steps its sample's estimate counts


def repeats(chains: Chains) -> np.ndarray:
    """Which probes only repeat the one before, as duplicated rows do."""
    same = np.append(False, (np.diff(chains.value) == 0) & chains.linked()[:-1])
    # With row numbers for positions, only the share of ties tells copies from a flat signal.
    share = np.add.reduceat(same, chains.offsets[:-1]) / chains.sizes
    copied = chains.spread((share > 0.4) & (share < 0.8) & (chains.sizes >= 20))
    return same & (copied | (np.diff(chains.start, prepend=np.nan) == 0))


def noise(chains: Chains, samples: np.ndarray) -> np.ndarray:
    """For each chain, the standard deviation of a probe of weight 1. NaN if nothing shows it.

    It comes from the median step between neighbours, which breaks and outliers hardly move. A
    short chain leans on the other chains that have its name in `samples`.
    """
    chains = chains.only(~repeats(chains))
    variances = 1 / chains.weight
    steps = np.abs(np.diff(chains.value)) / np.sqrt(variances[1:] + variances[:-1])
    own = [steps[a : b - 1] for a, b in zip(chains.offsets[:-1], chains.offsets[1:])]
    result, members = np.empty(len(own)), {}  # type: ignore[var-annotated]
    for chain, sample in enumerate(samples):
        members.setdefault(sample, []).append(chain)
    for chosen in members.values():
        pooled = np.concatenate([own[i] for i in chosen])
        if len(pooled) < min(len(chosen) - 1, POOLED_STEPS):  # contigs of one bin
            pooled = steps[chains.offsets[np.array(chosen[1:])] - 1]
        shared = _typical(pooled) if len(pooled) else np.nan
        for i in chosen:
            count = len(own[i])
            squares = count * _typical(own[i]) ** 2 if count else 0
            result[i] = np.sqrt((squares + POOLED_STEPS * shared**2) / (count + POOLED_STEPS))
    return result


def _typical(steps: np.ndarray) -> float:
    """Coarse rounding makes most steps 0 where there is noise, and no noise makes nearly all."""
    median = float(np.median(steps))
    if median == 0 and (steps > 0).mean() > 0.15 and len(steps) >= 20:
        return float(np.sqrt(np.mean(steps**2)))
    return median / MEDIAN_SIZE
