"""The range of steps that a scheme admits. The condition is

    Ω + αMMᵀ − γ/(1+α) · (H − Kᵀ) diag(ηₖ‖Lₖ‖²) (Hᵀ − K) − γΥ ⪰ 0.

Below, the demand of composite k is γηₖ‖Lₖ‖²/(1+α), and a load is the share of the range that is
in use: the condition holds when every load is at most 1. All tensors are float64, with a last
axis that runs over the terms, or has size 1. A problem may have fewer terms than the scheme.
Shares are at most 1, which the largest is, and 0 for a composite whose norm is 0.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._support.spectral import inverse_of_complement, largest_eigenvalue
from .assumptions import TOLERANCE, Array, Matrices

TINY = 1e-30


class Range:
    """What the balancing rule needs to know of a range, besides its limits.

    Attributes:
        needs_alpha: whether it leaves little room at α = 0.
        rooms: for each composite alone, about the largest γηₖ‖Lₖ‖².
        competing: whether the composites take room from each other.
    """

    competing = True

    def __init__(self, least_omega: float, rooms: Callable[[float], Array]) -> None:
        self.lowest_alpha, self.needs_alpha = max(0.0, -least_omega), least_omega < 0.2
        alpha = self.lowest_alpha + (1 - self.lowest_alpha) / 3 * self.needs_alpha
        self.rooms: list[float] = ((1 + alpha) * rooms(alpha)).tolist()


class Edgewise(Range):
    """Complete graphs and trees, where it reads demandₖ + γℓₖ/2 ≤ (κ + α)aₖ² on each edge."""

    competing = False

    def __init__(self, kappa: float, capacities: Array) -> None:
        super().__init__(kappa, lambda alpha: (kappa + alpha) * capacities)
        self.kappa = kappa
        self.capacities = tuple(capacities.tolist())
        self.complete = max(self.capacities, default=1) > 1.5  # on a tree they are all 1

    def field_load(self, alpha: Tensor, lipschitz: Tensor) -> Tensor:
        """The load of the fields at γ = 1, which is one over the largest γ."""
        capacities = filled(self.capacities[: lipschitz.shape[-1]], lipschitz)
        heaviest = (lipschitz / (2 * capacities)).amax(-1, keepdim=True)
        return heaviest / (alpha + (self.kappa + TINY))

    def budgets(self, alpha: Tensor, gamma: Tensor, lipschitz: Tensor, shares: Tensor) -> Tensor:
        """Demands that together fill what the fields leave.

        Composites that compete for room get it in proportion to their shares. Here none do.
        """
        r = shares.shape[-1]
        lipschitz = torch.nn.functional.pad(lipschitz, (0, r - lipschitz.shape[-1]))
        room = (alpha + self.kappa) * filled(self.capacities[:r], alpha)
        return torch.addcmul(room, gamma, lipschitz, value=-0.5)

    def loads(self, alpha: Tensor, gamma: Tensor, lipschitz: Tensor, demands: Tensor) -> Tensor:
        """For each composite, the load of the given demands on what the fields leave."""
        return demands / self.budgets(alpha, gamma, lipschitz, demands).clamp_min(TINY)


class Shared(Range):
    """Two nodes with every term on their edge, where it reads Σ demandₖ + γΣℓⱼ/2 ≤ κ + α."""

    def __init__(self, kappa: float, composites: int) -> None:
        super().__init__(kappa, lambda alpha: np.full(composites, kappa + alpha))
        self.kappa = kappa

    def field_load(self, alpha: Tensor, lipschitz: Tensor) -> Tensor:
        return lipschitz.sum(-1, keepdim=True) / (2 * (alpha + (self.kappa + TINY)))

    def budgets(self, alpha: Tensor, gamma: Tensor, lipschitz: Tensor, shares: Tensor) -> Tensor:
        whole = shares.sum(-1, keepdim=True).clamp_min(1)
        return self._room(alpha, gamma, lipschitz) / whole * (shares + (shares == 0))

    def loads(self, alpha: Tensor, gamma: Tensor, lipschitz: Tensor, demands: Tensor) -> Tensor:
        room = self._room(alpha, gamma, lipschitz).clamp_min(TINY)
        return demands.sum(-1, keepdim=True) / room * (demands > 0)

    def _room(self, alpha: Tensor, gamma: Tensor, lipschitz: Tensor) -> Tensor:
        room = alpha + self.kappa
        return room - gamma * lipschitz.sum(-1, keepdim=True) / 2 if lipschitz.shape[-1] else room


class Spectral(Range):
    """Any scheme, in a basis of 𝟙's complement where MMᵀ is the identity and Ω is diagonal."""

    def __init__(self, omega: Array, fields: Array, composites: Array) -> None:
        super().__init__(
            float(omega.min()), lambda alpha: 1 / (composites**2 @ (1 / (omega + alpha)))
        )
        self.omega, self.fields = omega.tolist(), fields.tolist()
        self.composites = composites.tolist()

    def field_load(self, alpha: Tensor, lipschitz: Tensor) -> Tensor:
        return largest_eigenvalue(self._upsilon(alpha, lipschitz))

    def budgets(self, alpha: Tensor, gamma: Tensor, lipschitz: Tensor, shares: Tensor) -> Tensor:
        gram = self._gram(alpha, gamma, lipschitz, shares.shape[-1])
        alone = (shares + (shares == 0)) / gram.diagonal(dim1=-2, dim2=-1)
        return alone / _weighted_eigenvalue(gram, alone.sqrt() * (shares > 0)).clamp_min(0.5)

    def loads(self, alpha: Tensor, gamma: Tensor, lipschitz: Tensor, demands: Tensor) -> Tensor:
        gram = self._gram(alpha, gamma, lipschitz, demands.shape[-1])
        return _weighted_eigenvalue(gram, demands.sqrt()) * (demands > 0)

    def _whitening(self, alpha: Tensor) -> Tensor:
        return (filled(self.omega, alpha) + alpha).clamp_min(TINY).rsqrt().unsqueeze(-2)

    def _upsilon(self, alpha: Tensor, lipschitz: Tensor) -> Tensor:
        size, p = len(self.omega), int(lipschitz.shape[-1])
        vectors = filled(
            [v for pair in self.fields[:p] for row in pair for v in row], alpha
        ).reshape(p, 2, size)
        whitening = self._whitening(alpha)
        upsilon = torch.einsum("...j,jva,jvb->...ab", lipschitz, vectors, vectors)
        return whitening.mT * upsilon * whitening

    def _gram(self, alpha: Tensor, gamma: Tensor, lipschitz: Tensor, r: int) -> Tensor:
        inverse = inverse_of_complement(gamma.unsqueeze(-1) * self._upsilon(alpha, lipschitz))
        vectors = filled([v for row in self.composites[:r] for v in row], alpha).reshape(r, -1)
        vectors = vectors * self._whitening(alpha)
        return vectors @ inverse @ vectors.mT


def filled(values: Sequence[float], like: Tensor) -> Tensor:
    """The values as a tensor. A GPU makes it itself: a copy would wait, and break CUDA graphs."""
    if not like.is_cuda:
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    if len(set(values)) <= 1:
        return like.new_full((len(values),), values[0] if values else 0)
    return torch.stack([like.new_full((), value) for value in values])


def _weighted_eigenvalue(matrix: Tensor, scales: Tensor) -> Tensor:
    return largest_eigenvalue(scales.unsqueeze(-1) * matrix * scales.unsqueeze(-2))


def admissible_range(matrices: Matrices) -> Edgewise | Shared | Spectral:
    M, _, _, H, K, P, Q, R = matrices
    n = len(M)
    left, singular, _ = np.linalg.svd(M, full_matrices=False)
    basis = left[:, : n - 1] / singular[: n - 1]
    omega, rotation = np.linalg.eigh(basis.T @ matrices.omega @ basis)
    omega, basis = _clean(omega), basis @ rotation
    if omega[0] <= -1 + TOLERANCE:
        raise ValueError(
            "The scheme admits no step: Ω + αMMᵀ is not positive semidefinite for any α < 1; "
            "scale M down, or N and D up."
        )
    if M.shape[1] == n - 1 and not Q.any() and np.ptp(omega) < TOLERANCE:
        capacities = _capacities(M, H - K.T, P - R.T)
        if capacities is not None:
            return Edgewise(round(float(omega.mean()), 13), capacities)
        if n == 2 and np.allclose(abs(M), 1, rtol=0, atol=1e-12):
            return Shared(round(float(omega[0]), 13), H.shape[1])
    pairs = [(P - Q).T, P.T - R] if Q.any() else [(P.T - R) / 2] * 2
    return Spectral(omega, _clean(np.stack(pairs, axis=1) @ basis), _clean((H.T - K) @ basis))


def _capacities(M: Array, *directions: Array) -> Array | None:
    """The aₖ², if term k lies along column k of M, for fields and composites alike."""
    longest = max(directions, key=lambda matrix: matrix.shape[1])
    if longest.shape[1] > M.shape[1]:
        return None
    columns = M[:, : longest.shape[1]]
    factors = (columns * longest).sum(0) / (columns**2).sum(0)
    for matrix in directions:
        if not np.allclose(matrix, (columns * factors)[:, : matrix.shape[1]], rtol=0, atol=1e-12):
            return None
    return 1 / factors**2


def _clean(array: Array) -> Array:
    """Rounding noise must not count as a component along a direction that has no room."""
    return np.where(np.abs(array) < 1e-12, 0.0, array)
