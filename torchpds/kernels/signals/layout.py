"""The records that the kernels pass round, and the rows of a worker's scratch memory.

Each row holds one signal's worth of numbers, with zeros on both sides for reads of a neighbour.
Entry i of a row on edges belongs to the edge from point i − 1 to point i.
"""

from typing import Any, NamedTuple

# The inputs. EDGE is 1 on the signal's edges, and OWNER is each point's agent.
SIGNAL, WEIGHT, MU, NU, EDGE, OWNER = range(6)
# The result, or in the backward pass its gradient; then the gradients of the first four inputs.
RESULT, D_SIGNAL, D_WEIGHT, D_MU, D_NU = range(6, 11)
# Working rows of an iteration start here. The states follow them, and then the graph's table.
WORK = 11
# The zeros before the first row.
MARGIN = 16

# The columns of the graph's table, which has a row for each edge k of the scheme:
# the entry of H, aₖ², aₖcₖ, 1/δₖ₊₁, the pull on node 0, κ + 1, and 1 if later nodes hear it too.
SHARE, CAPACITY, OFFSET, SCALE, PULL, LINK, CARRY = range(7)
COLUMNS = 7
# The columns of an iteration's steps. The ηₖ start at ETA.
GAMMA, RELAXATION, ETA = range(3)


class Inputs(NamedTuple):
    """A call's contiguous tensors, or pointers to them."""

    signal: Any
    weight: Any
    mu: Any
    nu: Any
    steps: Any
    start: Any
    lengths: Any


class Outputs(NamedTuple):
    """The forward pass fills `result`. The backward pass finds its gradient there."""

    result: Any
    d_signal: Any
    d_weight: Any
    d_mu: Any
    d_nu: Any
    d_steps: Any
    d_start: Any


class Plan(NamedTuple):
    """The numbers that describe a call."""

    batch: int
    points: int
    iterations: int
    agents: int
    chain: int  # 1 if edge k leaves node k, and 0 if all leave node 0, as on a star
    complete: int  # 1 on the complete graph
    has_start: int
    plain: int  # 1 if weight, mu and nu are the same at every point, and weight needs no gradient
    # 1 for an input that has a value for each position
    weight_wide: int
    mu_wide: int
    nu_wide: int
    # The distance between two signals' rows: 0 for an input that they share
    weight_stride: int
    mu_stride: int
    nu_stride: int
    steps_stride: int
    # Scratch memory
    size: int  # the points, rounded up to whole blocks
    pitch: int  # the distance between two rows
    first_state: int  # the row where the states begin
    state_rows: int
    span: int  # how many states the backward pass keeps at a time
    table: int  # where the graph's table begins
    scratch_size: int


class Job(NamedTuple):
    """What an iteration needs to know about the signal in scratch memory."""

    memory: Any
    graph: Any
    size: int
    pitch: int
    agents: int
    chain: int
    length: int
    plain: int
