"""A scanner, and the size of its results."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Geometry(NamedTuple):
    angles: Sequence[float]  # in degrees
    size: int
    detectors: int
    centre: float

    def directions(self) -> NDArray[np.float64]:
        """The cosine and sine of each angle, in a row. At a right angle, one is exactly 0."""
        radians = np.radians(np.remainder(self.angles, 360))
        table = np.stack([np.cos(radians), np.sin(radians)], 1)
        return np.where(abs(table) < 1e-15, 0, table)

    def output_shape(self, transposed: bool) -> tuple[int, int]:
        return (self.size, self.size) if transposed else (len(self.angles), self.detectors)
