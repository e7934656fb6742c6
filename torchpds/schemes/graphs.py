"""The paper's schemes, each built from a graph."""

from collections.abc import Iterable

import numpy as np

from .._support.checks import count, nonnegative
from .assumptions import Array
from .scheme import MatrixLike, Scheme, as_array


def complete(n: int, kappa: float = 0) -> Scheme:
    """Every node talks to every other, with places for n − 1 composites and n − 1 fields."""
    n = count(n, "n", 2)
    later = n - 1 - np.arange(n - 1)
    enter, leave = np.tri(n, n - 1, -1) / later, np.eye(n - 1, n)
    M = (leave.T - enter) * np.sqrt(later * n / (later + 1))
    return _on_edges(M, np.tri(n, n, -1), enter, leave, kappa, f"complete({n}")


def sequential(n: int, kappa: float = 0) -> Scheme:
    """The path 0, 1, …, n − 1, with a composite and a field on each edge."""
    return _tree([(i - 1, i) for i in range(1, count(n, "n", 2))], kappa, f"sequential({n}")


def star(n: int, kappa: float = 0) -> Scheme:
    """Node 0 at the centre of the others, with a composite and a field on each edge."""
    return _tree([(0, i) for i in range(1, count(n, "n", 2))], kappa, f"star({n}")


def single() -> Scheme:
    """Example 4.1: one resolvent, one composite and one field."""
    return sequential(2, kappa=1)


def tree(edges: Iterable[tuple[int, int]], kappa: float = 0) -> Scheme:
    """Any tree on the nodes 0 to n − 1. Edge k carries composite k and field k."""
    pairs = [(count(i, "a node", 0), count(j, "a node", 0)) for i, j in edges]
    if not pairs or {node for pair in pairs for node in pair} != set(range(len(pairs) + 1)):
        raise ValueError(
            f"edges must form a tree: n − 1 pairs that join the nodes 0 to n − 1, not {pairs}."
        )
    return _tree([(min(pair), max(pair)) for pair in pairs], kappa, f"tree({pairs}")


def ring(n: int, composites: int, fields: int, cocoercive: bool = True) -> Scheme:
    """Example 4.3: a ring of n ≥ 3 nodes, with any number of composites and of fields.

    With `cocoercive=False` the fields need only be monotone and Lipschitz, and each is
    evaluated twice an iteration.
    """
    n, r, p = count(n, "n", 3), count(composites, "composites", 0), count(fields, "fields", 0)
    N = np.eye(n, k=-1)
    N[-1, 0] = 1
    node = np.eye(n)
    return Scheme(
        M=np.eye(n, n - 1) - np.eye(n, n - 1, -1),
        N=N,
        D=np.ones(n),
        H=node[:, [-1] * r],
        K=node[[0] * r],
        P=node[:, [-1 if cocoercive else -2] * p],
        Q=None if cocoercive else node[:, [-1] * p],
        R=node[[0] * p],
        name=f"ring({n}, composites={r}, fields={p}, cocoercive={cocoercive})",
    )


def graph(weights: MatrixLike, subgraph: MatrixLike | None = None) -> Scheme:
    """Any weighted graph, with a connected subgraph (by default, the graph itself).

    Both are symmetric n × n matrices of edge weights, and the subgraph's are no larger than
    the graph's. Each edge (i, j) of the subgraph, with i < j and in that order, carries a
    composite and a field.
    """
    full = _adjacency(weights, "weights")
    part = full if subgraph is None else _adjacency(subgraph, "subgraph")
    if part.shape != full.shape or (part > full).any():
        raise ValueError("subgraph must have the shape of weights, and no heavier edge.")
    tails, heads = np.nonzero(np.triu(part))
    node = np.eye(len(full))
    enter, leave = node[:, heads], node[tails]
    M: Array = (leave.T - enter) * np.sqrt(part[tails, heads])
    if not len(tails) or np.linalg.matrix_rank(M) < len(full) - 1:
        raise ValueError("The subgraph is not connected; add edges until it reaches every node.")
    if len(tails) >= len(full):  # the same MMᵀ, with n − 1 columns: a smaller state
        M = np.linalg.cholesky((M @ M.T)[:-1, :-1])
        M = np.vstack([M, -M.sum(0)])
    name = f"graph(nodes={len(full)}, edges={len(tails)})"
    return Scheme(M, np.tril(full), full.sum(0) / 2, enter, leave, enter, None, leave, name=name)


def _adjacency(value: MatrixLike, name: str) -> Array:
    matrix = as_array(value, name)
    if not np.array_equal(matrix, matrix.T) or (matrix < 0).any() or np.diag(matrix).any():
        raise ValueError(f"{name} must be symmetric and nonnegative, with a zero diagonal.")
    return matrix


def _tree(edges: list[tuple[int, int]], kappa: float, name: str) -> Scheme:
    node = np.eye(len(edges) + 1)
    enter, leave = node[:, [j for _, j in edges]], node[[i for i, _ in edges]]
    return _on_edges(leave.T - enter, enter @ leave, enter, leave, kappa, name)


def _on_edges(
    M: Array, links: Array, enter: Array, leave: Array, kappa: float, name: str
) -> Scheme:
    """Example 4.4: the graph is the subgraph, with weights κ + 1."""
    N = (float(nonnegative(kappa, "kappa")) + 1) * links
    D = (N + N.T).sum(0) / 2
    return Scheme(M, N, D, enter, leave, enter, None, leave, name=f"{name}, kappa={kappa:g})")
