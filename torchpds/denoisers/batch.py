"""A checked batch of fused LASSO problems, and how it is split among agents."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import fields, linear, prox, schemes
from .._support.checks import Scalar, guarded, nonnegative, tracing
from .._support.tensors import broadcastable, in_float64, warn_if_ambiguous
from ..core.problem import Problem
from ..kernels import as_rows
from ..linear.differences import difference_norm
from ..prox.chain import edge_shape, observed

Lengths = Tensor | Sequence[int] | None
GRAPHS = {"complete": schemes.complete, "sequential": schemes.sequential, "star": schemes.star}


class Batch(NamedTuple):
    """Matrices with one row or one a signal, and one column or one a position. Padding is 0."""

    signal: Tensor
    weight: Tensor
    mu: Tensor
    nu: Tensor
    lengths: Tensor | None

    def start(self) -> Tensor:
        """The signal, where a missing point takes the nearest observed value before, or after."""
        points = self.signal.shape[1]
        index = torch.arange(points, device=self.signal.device).expand_as(self.signal)
        seen = (self.weight != 0).expand_as(self.signal)
        first = torch.where(seen, index, points - 1).amin(1, keepdim=True)
        source = torch.where(seen, index, first).cummax(1).values
        return self.trim(torch.where(seen, self.signal, 0).gather(1, source), points)

    def trim(self, value: Tensor, width: int) -> Tensor:
        if self.lengths is None:
            return value
        index = torch.arange(
            self.signal.shape[1] - width, self.signal.shape[1], device=value.device
        )
        return torch.where(index < self.lengths[:, None], value, 0)

    def trimmed(self) -> "Batch":
        """The same batch with zeros in all its padding, which nothing then couples to."""
        points = self.signal.shape[1]
        signal, weight, mu = (self.trim(v, points) for v in (self.signal, self.weight, self.mu))
        return Batch(signal, weight, mu, self.trim(self.nu, points - 1), self.lengths)

    def constants(self, agents: int) -> tuple[Tensor, Tensor]:
        """What `problem(agents).constants` gives, without building the problem."""
        points, weight = self.signal.shape[1], self.weight.double()
        if tracing() or weight.shape[1] > 1 or agents > points:
            weight = weight.expand(-1, points)
            owner = (torch.arange(points, device=weight.device) % agents).expand_as(weight)
            weight = weight.new_zeros(weight.shape[0], agents).scatter_reduce(
                1, owner, weight, "amax"
            )
        norm = _Difference.largest(self.signal, self.lengths).reshape(-1, 1)
        return weight.relu().expand(-1, agents), norm.expand(-1, agents)

    def problem(self, agents: int, exact: str | None = None) -> Problem:
        """Point i belongs to agent i mod n, and each agent has an n-th of the penalties.

        `exact` is the backend of the exact prox, if the agents are to use that.
        """
        owner = torch.arange(self.signal.shape[1], device=self.signal.device) % agents
        weights = [self.weight * (owner == k) for k in range(agents)]
        data = [_Data(self.signal, weight=weight) for weight in weights]
        mu, nu = self.mu / agents, self.nu / agents
        if exact:
            return Problem([prox.FusedLasso(mu, nu, backend=exact)] * agents, [], data)
        composite = (prox.L1(nu), _Difference(self.signal, self.lengths))
        return Problem([prox.L1(mu)] * agents, [composite] * agents, data)


class _Data(fields.LeastSquares):
    """Least squares on a batch, which has been checked and has no missing value left to mask."""

    def forward(self, x: Tensor) -> Tensor:
        assert self.strength is not None
        return self.strength.given * (x - self.target)


class _Difference(linear.Difference):
    """Differences within each signal's own length."""

    def __init__(self, signal: Tensor, lengths: Tensor | None) -> None:
        super().__init__()
        self.lengths, self.edges = lengths, None
        if lengths is not None:
            self.edges = torch.arange(1, signal.shape[1], device=signal.device) < lengths[:, None]

    def multiply(self, x: Tensor) -> Tensor:
        return x.diff() if self.edges is None else x.diff() * self.edges

    def transpose(self, y: Tensor) -> Tensor:
        return super().transpose(y if self.edges is None else y * self.edges)

    def norm(self, x: Tensor) -> Tensor:
        return self.largest(x, self.lengths)

    @staticmethod
    def largest(x: Tensor, lengths: Tensor | None) -> Tensor:
        return in_float64(difference_norm(x.shape[1] if lengths is None else lengths, x), x)


def gather(b: Tensor, weight: Scalar | None, mu: Scalar, nu: Scalar, lengths: Lengths) -> Batch:
    """Check what a user passed for signals b, and flatten their leading axes."""
    for name, value in [("weight", weight), ("mu", mu), ("nu", nu)]:
        if isinstance(value, Tensor) and value.ndim == 1 < b.ndim:
            warn_if_ambiguous(value, name, b[..., 1:] if name == "nu" else b)
    b, counts = (b, None) if lengths is None else _lengths(lengths, b)
    weight = 1.0 if weight is None else broadcastable(nonnegative(weight, "weight"), "weight", b)
    nu, mu = broadcastable(nu, "nu", b, edge_shape(b)), broadcastable(mu, "mu", b)
    signal, weights, mus, nus = (
        as_rows(value, b) for value in (observed(b, weight), weight, mu, nu)
    )
    if lengths is None:
        return Batch(signal, weights, mus, nus, None)
    return Batch(signal, weights, mus, nus, counts).trimmed()


def _lengths(given: Lengths, b: Tensor) -> tuple[Tensor, Tensor]:
    """The signals, and a length for each."""
    lengths = torch.as_tensor(given, device=b.device)
    if lengths.numel() and (lengths.is_floating_point() or lengths.is_complex()):
        raise TypeError(f"lengths must be integers, not {lengths.dtype}; convert with .long().")
    leading = b.shape[:-1]
    if lengths.ndim > len(leading) + 1 or any(
        have != 1 and have != want for have, want in zip(lengths.shape, [*leading, 1])
    ):
        raise ValueError(
            f"lengths has shape {tuple(lengths.shape)}, but the signals' leading axes are "
            f"{tuple(leading)}; give one length a signal."
        )
    fits = (lengths >= 0) & (lengths <= b.shape[-1])
    signal = guarded(b, fits.all(), "lengths must be from 0 to the padded length.")
    lengths = lengths if signal is b else torch.where(fits, lengths, b.shape[-1])
    lengths = lengths.reshape([*lengths.shape, *[1] * (b.ndim - lengths.ndim)])
    return signal, lengths.expand(*leading, 1).flatten().long()
