"""What the kernel of a whole run is given. All numbers are float64.

The problem is ½xᵀPx + cᵀx + Σ φ((Lₖx)ᵢ) on each line. φ is zero from `lower` to `upper`, and rises
with the slope `below` on the left and `above` on the right, which may be infinite.
"""

from typing import NamedTuple

import numpy as np

# rows[line, composite, ·, i]: these, and from ENTRIES on those of the band.
LOWER, UPPER, BELOW, ABOVE, FIRST_STEP, ENTRIES = range(6)
# columns[line, ·, j]: these, and from HESSIAN on the table of P.
START, SLOPE, RIDGE, HESSIAN = range(4)
# schedule[t, ·]: these, and from FACTORS on what multiplies each composite's steps. The matrix of
# the solve is load·Σ L*EL + P + ridge. The last row holds for all later iterations.
ALPHA, RELAXATION, LOAD, FACTORS = range(4)


class Run(NamedTuple):
    """All but the numbers that may need gradients.

    Attributes:
        bands: for each composite, its band's offset, and its counts of entries and of rows.
        reviews: for each iteration, whether a review comes before it.
        answer: the composite whose y is the output, or −1 for x.
    """

    bands: np.ndarray
    reviews: np.ndarray
    answer: int
    most: float  # these are the rule's constants
    lowest: float
    highest: float
    rounding: float
    faint: float
    ridge: float  # and the factorisation's
