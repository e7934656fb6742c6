"""Many signals of unequal length, laid end to end."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Chains(NamedTuple):
    """Chain i is entries `offsets[i]` to `offsets[i + 1]` of each array, sorted by position.

    A probe spans `start` to `end`, counted from 1 and inclusive.
    """

    value: np.ndarray
    weight: np.ndarray
    start: np.ndarray
    end: np.ndarray
    offsets: np.ndarray

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    def spread(self, values: ArrayLike) -> np.ndarray:
        """From one value a chain to one a probe."""
        return np.repeat(values, self.sizes)

    def linked(self) -> np.ndarray:
        """For each probe, whether the next is in its chain."""
        links = np.ones(len(self.value), dtype=bool)
        links[self.offsets[1:] - 1] = False
        return links

    def select(self, chosen: np.ndarray) -> tuple["Chains", np.ndarray]:
        """Some of the chains, and the indices of their probes."""
        sizes = self.offsets[chosen + 1] - self.offsets[chosen]
        offsets = np.concatenate([[0], sizes.cumsum()])
        index = np.arange(offsets[-1]) + np.repeat(self.offsets[chosen] - offsets[:-1], sizes)
        return Chains(
            self.value[index], self.weight[index], self.start[index], self.end[index], offsets
        ), index

    def only(self, probes: np.ndarray) -> "Chains":
        """The probes of a mask, which must keep one of each chain."""
        offsets = np.append(0, probes.cumsum())[self.offsets]
        return Chains(
            self.value[probes], self.weight[probes], self.start[probes], self.end[probes], offsets
        )

    def groups(self, probes: int = 100_000) -> list[np.ndarray]:
        """The indices of all the chains, in groups of about that many probes."""
        cuts = np.flatnonzero(np.diff(self.offsets[:-1] // probes)) + 1
        return np.split(np.arange(len(self.offsets) - 1), cuts)

    def pieces(self, probes: int = 100_000) -> Iterator["Chains"]:
        return (self.select(chosen)[0] for chosen in self.groups(probes))

    def noise(self) -> np.ndarray:
        """Each chain's standard deviation, as `BreakpointModel`'s features are defined on it."""
        steps = np.abs(np.diff(self.value))
        spans = zip(self.offsets[:-1], self.offsets[1:] - 1)
        return np.array([np.median(steps[a:b]) if b > a else 0.0 for a, b in spans]) / 0.9539
