"""Exact one-dimensional total variation and fused LASSO."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._checks import Scalar, broadcastable, keeping_dtype, nonnegative, rows, tensor, transformed
from .._weights import Weight
from ..kernels import as_rows, operators
from .base import Prox


def fused_lasso(signal: Tensor, weight: Scalar, mu: Scalar, nu: Scalar) -> Tensor:
    """argminₓ ½Σ weight·(x − signal)² + Σ mu·|x| + Σ nu·|xᵢ₊₁ − xᵢ| along the last axis."""
    inputs = [as_rows(value, signal) for value in (signal, weight, mu, nu)]
    traced = transformed() or torch.compiler.is_exporting()
    if not (traced or (torch.is_grad_enabled() and any(v.requires_grad for v in inputs))):
        return operators.exact(*inputs).reshape(signal.shape)
    x = operators.exact(*(value.detach() for value in inputs))
    if x.shape[1]:
        formula = _piecewise_formula(x, *inputs)
        x = x + (formula - formula.detach())
    return x.reshape(signal.shape)


def _piecewise_formula(x: Tensor, signal: Tensor, weight: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
    """The minimiser as a function of the inputs, given its pieces and the signs of its jumps.

    Summing the optimality condition over a piece gives its height as a ratio of two sums. That
    holds nearby too, so its derivatives, of every order, are the minimiser's.
    """
    jumps = x.diff().sign()
    piece = pad(((jumps != 0) | (nu == 0)).cumsum(1), (1, 0))

    def summed(terms: Tensor) -> Tensor:
        return torch.zeros_like(x).scatter_add(1, piece, terms.expand_as(x))

    pull = weight * signal - mu * x.sign() + pad(nu * jumps, (1, 1)).diff()
    mass = summed(weight)
    held = (summed(mu.detach() * (x == 0)) > 0) | (mass == 0)  # at zero, or with no data
    return (summed(pull) / torch.where(held, torch.inf, mass)).gather(1, piece)


def observed(signal: Tensor, weight: Scalar) -> Tensor:
    """Replace what is not finite under a weight of 0, which is missing, by 0."""
    if not isinstance(weight, Tensor) and weight > 0:
        return signal
    return torch.where(~signal.isfinite() & (weight == 0), 0, signal)


def edge_shape(x: Tensor) -> list[int]:
    """The shape of the differences of x."""
    if x.ndim == 0:
        raise ValueError("The signal needs an axis to run along, but the tensor has none.")
    return [*x.shape[:-1], max(x.shape[-1] - 1, 0)]


class FusedLasso(Prox):
    """f(x) = Σ mu·|xᵢ| + Σ nu·|xᵢ₊₁ − xᵢ| along the last axis, solved exactly in linear time.

    By position, mu has d entries and nu has d − 1. Calling it with data weights minimises
    ½Σ weight·(x − v)² + step·f(x). It solves on the CPU, wherever the tensors are.
    """

    def __init__(self, mu: Scalar = 0.0, nu: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__()
        self.mu, self.nu = Weight(mu, "mu", learn), Weight(nu, "nu", learn)

    def forward(self, v: Tensor, step: Scalar = 1.0, weight: Scalar | None = None) -> Tensor:
        if weight is None:
            return super().forward(v, step)
        return keeping_dtype(self.resolve, v, "v", nonnegative(step, "step"), weight)

    def resolve(self, v: Tensor, step: Scalar, weight: Scalar = 1.0) -> Tensor:
        step = broadcastable(step, "step", v, [*v.shape[:-1], 1])
        weight = broadcastable(nonnegative(weight, "weight"), "weight", v)
        mu, nu = self.mu(v), self.nu(v, edge_shape(v))
        return fused_lasso(observed(v, weight), weight, step * mu, step * nu)

    def penalty(self, x: Tensor) -> Tensor:
        terms = self.mu(x) * x.abs(), tensor(self.nu(x, edge_shape(x)), x) * x.diff().abs()
        return torch.cat([rows(torch.atleast_2d(term)) for term in terms], 1)


class TotalVariation(FusedLasso):
    """f(x) = Σ weight·|xᵢ₊₁ − xᵢ| along the last axis: the fused LASSO with mu = 0."""

    def __init__(self, weight: Scalar = 1.0, learn: bool = False) -> None:
        super().__init__()
        self.nu = Weight(weight, "weight", learn)
