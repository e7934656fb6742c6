"""A checked set of coefficient matrices."""

import zlib
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from . import assumptions
from .admissible import admissible_range
from .assumptions import Array, Matrices

MatrixLike = ArrayLike | torch.Tensor
Row = tuple[tuple[int, float], ...]
FINGERPRINTS = 2**23


class Scheme:
    """The matrices of Algorithm 1 for n nodes, r composites and p fields.

    M is n × m, and N and D are n × n (D may be given as its diagonal). H is n × r and K is
    r × n; leave both out for r = 0. P and Q are n × p and R is p × n; leave Q out for
    cocoercive fields, and all three for p = 0.

    A ValueError names the first assumption that the matrices fail. They are kept as read-only
    float64 arrays, so a scheme has no device and no dtype.
    """

    def __init__(
        self,
        M: MatrixLike,
        N: MatrixLike,
        D: MatrixLike,
        H: MatrixLike | None = None,
        K: MatrixLike | None = None,
        P: MatrixLike | None = None,
        Q: MatrixLike | None = None,
        R: MatrixLike | None = None,
        *,
        name: str | None = None,
    ) -> None:
        M = as_array(M, "M")
        n = len(M)
        H, P = as_array(H, "H", (n, 0)), as_array(P, "P", (n, 0))
        K, Q, R = as_array(K, "K", (0, n)), as_array(Q, "Q", P.shape), as_array(R, "R", (0, n))
        matrices = Matrices(M, as_array(N, "N"), as_array(D, "D"), H, K, P, Q, R)
        assumptions.check(matrices)
        self.M, self.N, self.D, self.H, self.K, self.P, self.Q, self.R = matrices
        self.nodes, self.composites, self.fields = n, H.shape[1], P.shape[1]
        self.name = name or f"Scheme(nodes={n}, composites={H.shape[1]}, fields={P.shape[1]})"
        self.limits = admissible_range(matrices)
        self.rows = Rows(matrices)
        self.reflects = bool(Q.any())
        # Rounded, so that it survives another machine's last digits.
        digits = b"".join((matrix.round(6) + 0.0).tobytes() for matrix in matrices)
        self.fingerprint = zlib.crc32(digits) % FINGERPRINTS

    def __getstate__(self) -> dict[str, object]:
        """Plain lists, so that a checkpoint with a scheme in it opens with `weights_only`."""
        matrices = {key: getattr(self, key) for key in Matrices._fields}
        return {key: m.tolist() for key, m in matrices.items() if m.size} | {"name": self.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        given = {key: state[key] for key in (*Matrices._fields, "name") if key in state}
        Scheme.__init__(self, **given)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and vars(self.rows) == vars(other.rows)

    def __hash__(self) -> int:
        return self.fingerprint

    def __repr__(self) -> str:
        return self.name


torch.serialization.add_safe_globals([Scheme])


class Rows:
    """The nonzero coefficients, row by row, as Python floats. A final t marks a transpose."""

    def __init__(self, matrices: Matrices) -> None:
        M, N, D, H, K, P, Q, R = matrices
        delta = np.diag(D)
        self.delta: tuple[float, ...] = tuple(delta.tolist())
        self.M_over_delta, self.N_over_delta = _rows(M / delta[:, None]), _rows(N / delta[:, None])
        self.Mt, self.H, self.Ht, self.K = _rows(M.T), _rows(H), _rows(H.T), _rows(K)
        # The same, where index n + i stands for the sum of the nodes from i on.
        self.short_Mt, self.short_Ht = (
            tuple(_with_tail(row, len(M)) for row in rows) for rows in (self.Mt, self.Ht)
        )
        self.has_tails = (self.short_Mt, self.short_Ht) != (self.Mt, self.Ht)
        self.P_minus_Q, self.Pt, self.Q, self.R = _rows(P - Q), _rows(P.T), _rows(Q), _rows(R)
        # c = M†(D − N)𝟙: from z = c·x, with no operators, every node returns x.
        self.c: tuple[float, ...] = tuple((np.linalg.pinv(M) @ (D - N).sum(1)).tolist())


def _rows(matrix: Array) -> tuple[Row, ...]:
    return tuple(tuple((int(j), float(row[j])) for j in np.flatnonzero(row)) for row in matrix)


def _with_tail(row: Row, n: int) -> Row:
    for k in range(len(row) - 2):
        if row[k:] == tuple((i, row[k][1]) for i in range(row[k][0], n)):
            return (*row[:k], (n + row[k][0], row[k][1]))
    return row


def as_array(value: MatrixLike | None, name: str, default: tuple[int, ...] | None = None) -> Array:
    if value is None and default is not None:
        value = np.zeros(default)
    if isinstance(value, torch.Tensor):
        if value.requires_grad and torch.is_grad_enabled():
            raise ValueError(
                f"A scheme is constant, so {name} would never get its gradient; pass it detached. "
                "A layer learns the steps instead."
            )
        value = value.detach().cpu().double().numpy()
    try:
        matrix = np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a matrix of real numbers: {error}") from None
    if name == "D" and matrix.ndim == 1:
        matrix = np.diag(matrix)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have two axes, not shape {matrix.shape}.")
    matrix.flags.writeable = False
    return matrix
