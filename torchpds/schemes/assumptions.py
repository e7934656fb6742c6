"""What the coefficient matrices must satisfy, each check named in its error."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating]
TOLERANCE = 1e-9


class Matrices(NamedTuple):
    M: Array
    N: Array
    D: Array
    H: Array
    K: Array
    P: Array
    Q: Array
    R: Array

    @property
    def omega(self) -> Array:
        """Ω = 2D − N − Nᵀ − MMᵀ."""
        return 2 * self.D - self.N - self.N.T - self.M @ self.M.T


def check(matrices: Matrices) -> None:
    _check_shapes(matrices)
    _check_standing(matrices)
    _check_explicit(matrices)


def _need(holds: object, condition: str, remedy: str) -> None:
    if not holds:
        raise ValueError(f"The scheme fails the check that {condition}; {remedy}.")


def _close(a: Array, b: float, scale: float = 1.0) -> bool:
    return bool(np.all(np.abs(a - b) <= TOLERANCE * scale))


def _check_shapes(matrices: Matrices) -> None:
    n, r, p = len(matrices.M), matrices.H.shape[1], matrices.P.shape[1]
    _need(n >= 2, "there are at least two nodes", "give M a row for each node")
    shapes = [matrices.M.shape, (n, n), (n, n), (n, r), (r, n), (n, p), (n, p), (p, n)]
    for name, matrix, shape in zip(matrices._fields, matrices, shapes):
        _need(matrix.shape == shape, f"{name} has shape {shape}", f"it has {matrix.shape}")
        _need(np.isfinite(matrix).all(), f"{name} is finite", "remove its NaNs and infinities")


def _check_standing(matrices: Matrices) -> None:
    M, N, D, H, K, P, Q, R = matrices
    delta = np.diag(D)
    _need(
        (delta > 0).all() and (np.diag(delta) == D).all(),
        "D is diagonal and positive",
        "half of each node's degree is the usual choice",
    )
    _need(
        M.size
        and _close(M.sum(0), 0, np.abs(M).max())
        and np.linalg.matrix_rank(M - M.mean(0)) == len(M) - 1,
        "the kernel of Mᵀ is the span of 𝟙 (standing assumption)",
        "the columns of M must sum to 0 and connect all the nodes",
    )
    _need(
        _close(N.sum(), delta.sum(), delta.sum()),
        "the entries of N sum to the trace of D (standing assumption)",
        f"they sum to {N.sum():g}, and the trace is {delta.sum():g}",
    )
    for name, matrix in [("P", P), ("H", H)] + [("Q", Q)] * bool(Q.any()):
        _need(_close(matrix.sum(0), 1), f"{name}ᵀ𝟙 = 𝟙", f"each column of {name} must sum to 1")
    for name, matrix in [("R", R), ("K", K)]:
        _need(_close(matrix.sum(1), 1), f"{name}𝟙 = 𝟙", f"each row of {name} must sum to 1")
    _need(
        _close(matrices.omega.sum(1), 0, delta.sum()),
        "Ω𝟙 = 0, with Ω = 2D − N − Nᵀ − MMᵀ (Omega)",
        "set each entry of D to half the sum of its row and column of N",
    )


def _check_explicit(matrices: Matrices) -> None:
    _, N, _, H, K, P, Q, R = matrices
    products = {"N": N, "(P − Q)R": abs(P - Q) @ abs(R), "QPᵀ": abs(Q) @ abs(P.T)}
    for name, product in (products | {"HK": abs(H) @ abs(K)}).items():
        _need(
            not np.triu(product).any(),
            f"it is explicit: {name} must be strictly lower triangular, term by term",
            "a node may use only the nodes before it",
        )
