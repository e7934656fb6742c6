"""The rows of a worker's scratch memory.

Each row holds one signal's worth of numbers, with zeros on both sides for reads of a neighbour.
Entry i of a row on edges belongs to the edge from point i − 1 to point i.
"""

# The inputs. EDGE is 1 on the signal's edges, and OWNER is each point's agent.
SIGNAL, WEIGHT, MU, NU, EDGE, OWNER = range(6)
# The result, or in the backward pass its gradient; then the gradients of the first four inputs.
RESULT, D_SIGNAL, D_WEIGHT, D_MU, D_NU = range(6, 11)
# Working rows of the stepper start here. The states follow them.
WORK = 11

# The columns of the graph's table, which has a row for each edge k of the scheme:
# the entry of H, aₖ², aₖcₖ, 1/δₖ₊₁, the pull on node 0, κ + 1, and 1 if later nodes hear it too.
SHARE, CAPACITY, OFFSET, SCALE, PULL, LINK, CARRY = range(7)
COLUMNS = 7
