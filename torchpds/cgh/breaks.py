"""Finds breaks: the exact prox proposes them, a test prunes them, and the data place them.

One penalty cannot both keep a short event and avoid staircases, so the prox gets a small one. All
chains are handled at once. `cuts` is the sorted array of the probes that start a segment, closed
by the number of probes.
"""

import numpy as np
import torch

from ..prox.chain import fused_lasso
from .chains import Chains
from .noise import repeats

CLIP = 2.5  # standard deviations from the median of five probes; at twice that, it is an outlier
PENALTY = 2.0  # standard deviations
WAVES = 0.04  # the size of the slow errors of real log ratios, which no averaging removes
WAVES_FOR_MODELS = 0.02  # less, as a model has judged its proposals already
BROAD = 20  # probes


class Breaks:
    """The probes of some chains, cleared of copies and outliers, and what can be said of cuts.

    Args:
        noise: each chain's standard deviation at weight 1.
        gaps: for each probe, whether a segment must end after it.
    """

    def __init__(self, chains: Chains, noise: np.ndarray, gaps: np.ndarray) -> None:
        self.given, self.kept = chains, np.flatnonzero(~repeats(chains))
        self.chains = chains = chains.only(~repeats(chains))
        self.fixed = np.union1d(chains.offsets, self._own(np.flatnonzero(gaps) + 1))
        least = 1e-9 * np.abs(chains.value).max() + 1e-150
        self.sigma = chains.spread(np.fmax(noise, least))
        reach = CLIP * self.sigma / np.sqrt(chains.weight)
        local = _median_of_five(chains)
        # With next to no noise, a lone probe is no outlier but the signal itself.
        reach = np.where(self.sigma > least, reach, np.inf)
        clipped = chains.value.clip(local - reach, local + reach)
        self.value = np.where(np.abs(chains.value - local) > 2 * reach, local, clipped)
        self.mass = np.append(0, chains.weight.cumsum())
        centre = chains.spread(np.add.reduceat(self.value, chains.offsets[:-1]) / chains.sizes)
        self.sums = np.append(0, (chains.weight * (self.value - centre)).cumsum())
        self.mean_weight = chains.spread(np.diff(self.mass[chains.offsets]) / chains.sizes)

    def find(self) -> np.ndarray:
        """The cuts that the data alone support, among the given probes."""
        return self._given(self._settle(self._candidates()))

    def support(self, proposed: np.ndarray) -> np.ndarray:
        """Like `find`, from other proposals."""
        return self._given(self._settle(np.union1d(self.fixed, self._own(proposed))))

    def refine(self, proposed: np.ndarray) -> np.ndarray:
        """Cuts that a model proposes, with staircases merged and each in its best place.

        The penalty that spares one event may swallow an edge of it, or a smaller event nearby. So
        where a chain has a break, the cuts that `find` makes between broad segments join it.
        """
        cuts = self._settle(np.union1d(self.fixed, self._own(proposed)), WAVES_FOR_MODELS)
        broken, found = (
            self._chain(np.setdiff1d(cuts, self.fixed)),
            self._settle(self._candidates()),
        )
        broad = np.diff(found) >= BROAD
        joins = np.isin(self._chain(found[1:-1]), broken) & broad[1:] & broad[:-1]
        return self._given(self._settle(np.union1d(cuts, found[1:-1][joins]), WAVES_FOR_MODELS))

    def _own(self, cuts: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.kept, cuts)

    def _given(self, cuts: np.ndarray) -> np.ndarray:
        return np.append(self.kept, len(self.given.value))[cuts]

    def _chain(self, probes: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.chains.offsets, probes, "right") - 1

    def _candidates(self) -> np.ndarray:
        penalties = PENALTY * self.sigma * np.sqrt(self.mean_weight)
        penalties[self.fixed[1:] - 1] = 0
        value, weight, nu = map(torch.from_numpy, (self.value, self.chains.weight, penalties[:-1]))
        fit = fused_lasso(value, 1.0 if (weight == 1).all() else weight, 0.0, nu).numpy()
        return np.union1d(self.fixed, np.flatnonzero(np.diff(fit)) + 1)

    def _settle(self, cuts: np.ndarray, waves: float = WAVES) -> np.ndarray:
        cuts = self._prune(cuts, waves)
        for _ in range(2):
            for parity in (0, 1):  # so that a cut's neighbours hold still
                cuts = self._place(cuts, parity)
            cuts = self._prune(cuts, waves)
        return cuts

    def _steps(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each inner cut, the difference of the means, and its variance at unit noise."""
        mass = np.diff(self.mass[cuts]).clip(1e-300)
        return np.abs(np.diff(np.diff(self.sums[cuts]) / mass)), 1 / mass[1:] + 1 / mass[:-1]

    def _prune(self, cuts: np.ndarray, waves: float) -> np.ndarray:
        """Drop cuts that chance explains, each only when its neighbours are stronger."""
        bars = np.sqrt(2 * np.log(self.chains.sizes)) + 1
        free, bar = ~np.isin(cuts[1:-1], self.fixed), bars[self._chain(cuts[1:-1])]
        while len(cuts) > 2:
            inner, (steps, variances) = cuts[1:-1], self._steps(cuts)
            typical = self.sigma[inner] / np.sqrt(self.mean_weight[inner])
            slow = np.clip(waves, typical / 10, typical)  # for numbers on other scales
            errors = np.hypot(self.sigma[inner] * np.sqrt(variances), slow)
            strength = np.pad(np.where(free, steps / errors, np.inf), 1, constant_values=np.inf)
            own = strength[1:-1]
            weak = (own < bar) & (own < strength[:-2]) & (own <= strength[2:])
            if not weak.any():
                break
            cuts, free, bar = cuts[np.pad(~weak, 1, constant_values=True)], free[~weak], bar[~weak]
        return cuts

    def _place(self, cuts: np.ndarray, parity: int) -> np.ndarray:
        """Move every second cut to the median of its likely places between its neighbours."""
        moved = np.arange(1 + parity, len(cuts) - 1, 2)
        moved = moved[~np.isin(cuts[moved], self.fixed)]
        if not len(moved):
            return cuts
        counts = cuts[moved + 1] - cuts[moved - 1] - 1
        heads, owner = counts.cumsum() - counts, np.repeat(np.arange(len(moved)), counts)
        first, stop = cuts[moved - 1][owner], cuts[moved + 1][owner]
        place = first + 1 + np.arange(len(owner)) - heads[owner]
        left = (self.mass[place] - self.mass[first]).clip(1e-300)
        right = (self.mass[stop] - self.mass[place]).clip(1e-300)
        step = (self.sums[place] - self.sums[first]) / left
        step -= (self.sums[stop] - self.sums[place]) / right
        fit = (step / self.sigma[place]) ** 2 / (1 / left + 1 / right) / 2
        chance = np.exp(fit - np.maximum.reduceat(fit, heads)[owner])
        chance /= np.add.reduceat(chance, heads)[owner]
        cuts = cuts.copy()
        cuts[moved] = place[np.searchsorted(chance.cumsum(), np.arange(len(moved)) + 0.5)]
        return cuts


def _median_of_five(chains: Chains) -> np.ndarray:
    """Mirrored at the ends of each chain. One of fewer than three probes stays as it is."""
    index = np.arange(len(chains.value))
    first, last = chains.spread(chains.offsets[:-1]), chains.spread(chains.offsets[1:] - 1)
    a, b, c, d = (
        chains.value[
            np.where((index + k < first) | (index + k > last), index - k, index + k).clip(
                first, last
            )
        ]
        for k in (-2, -1, 1, 2)
    )
    # Neither the least nor the largest of the four neighbours can be the median.
    middle = (
        np.maximum(np.minimum(a, b), np.minimum(c, d)),
        np.minimum(np.maximum(a, b), np.maximum(c, d)),
    )
    median = chains.value.clip(np.minimum(*middle), np.maximum(*middle))
    return np.where(last - first < 2, chains.value, median)
