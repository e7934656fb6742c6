"""What the kernels are told."""

from typing import NamedTuple

# The columns of the logits. Those of the ηₖ start at ETA_SHARE.
ALPHA, GAMMA_SHARE, RELAXATION_SHARE, ETA_SHARE = range(4)


class Range(NamedTuple):
    """The shape of the logits and of the steps, and what fixes the admissible range."""

    rows: int
    iterations: int
    agents: int
    complete: int
    kappa: float
    squared_norm: float
    margin: float
