"""Exact one-dimensional total variation and fused LASSO."""

import functools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._support.checks import (
    Scalar,
    nonnegative,
    one_of,
    operand,
    refuse_onnx,
    tracing,
    transformed,
)
from .._support.sums import piece_sums
from .._support.tensors import broadcastable, keeping_dtype, rows, tensor
from .._support.weights import Weight, WeightProperty
from ..kernels import as_rows, backends, operators
from .base import Prox, Units


def fused_lasso(
    signal: Tensor, weight: Scalar, mu: Scalar, nu: Scalar, backend: str = "auto"
) -> Tensor:
    """argminₓ ½Σ weight·(x − signal)² + Σ mu·|x| + Σ nu·|xᵢ₊₁ − xᵢ| along the last axis."""
    refuse_onnx(
        "The exact prox",
        'the length of its loop depends on the values; use a denoiser with resolvent="split"',
    )
    inputs = [as_rows(value, signal) for value in (signal, weight, mu, nu)]
    backend, traced = _backend(backend, signal), transformed() or tracing()
    if not (traced or (torch.is_grad_enabled() and any(v.requires_grad for v in inputs))):
        x = operators.run(operators.exact, *inputs, backend)
    elif backend == "numba" and signal.is_cpu and not traced:
        x = _OnCPU.apply(*inputs)
    else:
        x = operators.exact(*(value.detach() for value in inputs), backend)
        if x.shape[1]:
            formula = _piecewise_formula(x, *inputs)
            x = x + (formula - formula.detach())
    return x if signal.ndim == 2 else x.reshape(signal.shape)


def _backend(backend: str, signal: Tensor) -> str:
    """Every backend has derivatives of all kinds. Scans need float64, so others use the CPU."""
    if backend != "auto":
        return backends.check_device(backend, signal)
    return backends.choose(backend, signal, "the exact prox") if signal.is_cuda else "numba"


class _OnCPU(torch.autograd.Function):
    """The direct solver, with a kernel for its first derivatives."""

    @staticmethod
    def forward(ctx: Any, *inputs: Tensor) -> Tensor:
        x = operators.run(operators.exact, *inputs)
        ctx.save_for_backward(x, *inputs)
        return x.clone()  # which the caller may change in place

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, *inputs = ctx.saved_tensors
        if torch.is_grad_enabled() and x.shape[1]:
            return torch.func.vjp(functools.partial(_piecewise_formula, x), *inputs)[1](gradient)
        wanted = ctx.needs_input_grad
        results = operators.run(operators.exact_backward, gradient, x, *inputs, wanted)
        return tuple(
            result.sum_to_size(value.shape) if needed else None
            for result, value, needed in zip(results, inputs, wanted)
        )


def _piecewise_formula(x: Tensor, signal: Tensor, weight: Tensor, mu: Tensor, nu: Tensor) -> Tensor:
    """The minimiser as a function of the inputs, given its pieces and the signs of its jumps.

    Summing the optimality condition over a piece gives its height as a ratio of two sums. That
    holds nearby too, so its derivatives, of every order, are the minimiser's.
    """
    jumps = x.diff().sign()
    piece = pad(((jumps != 0) | (nu == 0)).cumsum(1), (1, 0))

    def summed(terms: Tensor) -> Tensor:
        return piece_sums(terms.expand_as(x), piece)

    pull = weight * signal - mu * x.sign() + pad(nu * jumps, (1, 1)).diff()
    mass = summed(weight)
    held = (summed(mu.detach() * (x == 0)) > 0) | (mass == 0)  # at zero, or with no data
    return summed(pull) / torch.where(held, torch.inf, mass)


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
    """f(x) = Σ mu·|xᵢ| + Σ nu·|xᵢ₊₁ − xᵢ| along the last axis, solved exactly.

    Calling it with data weights minimises ½Σ weight·(x − v)² + step·f(x).

    Args:
        mu, nu: numbers, or tensors. By position, mu has d entries and nu has d − 1.
        learn: make them parameters.
        backend: "numba" is the direct solver, in linear time. "triton" and "torch" solve by scans
            on the tensor's own device. "auto" takes Triton for CUDA, and otherwise the CPU.
    """

    backend, keeps_precision = "auto", True
    mu, nu = WeightProperty("held_mu"), WeightProperty("held_nu")

    def __init__(
        self, mu: Scalar = 0.0, nu: Scalar = 1.0, learn: bool = False, backend: str = "auto"
    ) -> None:
        super().__init__()
        self.held_mu, self.held_nu = Weight(mu, "mu", learn), Weight(nu, "nu", learn)
        self.backend = one_of(backend, "backend", backends.BACKENDS)

    def forward(self, v: Tensor, step: Scalar = 1.0, weight: Scalar | None = None) -> Tensor:
        if weight is None:
            return super().forward(v, step)
        return keeping_dtype(
            self.resolve, operand(v, "v", self), "v", nonnegative(step, "step"), weight
        )

    def resolve(self, v: Tensor, step: Scalar, weight: Scalar = 1.0) -> Tensor:
        step = broadcastable(step, "step", v, [*v.shape[:-1], 1])
        weight = broadcastable(nonnegative(weight, "weight"), "weight", v)
        mu, nu = self.held_mu(v), self.held_nu(v, edge_shape(v))
        return fused_lasso(observed(v, weight), weight, step * mu, step * nu, self.backend)

    def penalty(self, x: Tensor) -> Tensor:
        terms = (
            self.held_mu(x) * x.abs(),
            tensor(self.held_nu(x, edge_shape(x)), x) * x.diff().abs(),
        )
        return torch.cat([rows(torch.atleast_2d(term)) for term in terms], 1)

    def units(self, x: Tensor) -> Units:
        nu = tensor(self.held_nu(x, edge_shape(x)), x)
        return Units(slope=self.held_mu(x) + (nu.mean(-1, keepdim=True) if nu.ndim else nu))


class TotalVariation(FusedLasso):
    """f(x) = Σ weight·|xᵢ₊₁ − xᵢ| along the last axis: the fused LASSO with mu = 0."""

    weight = WeightProperty("held_nu")

    def __init__(self, weight: Scalar = 1.0, learn: bool = False, backend: str = "auto") -> None:
        super().__init__(backend=backend)
        self.held_nu = Weight(weight, "weight", learn)


backends.TRIALS["the exact prox"] = lambda signals, backend: backends.with_gradients(
    FusedLasso(0.05, 0.3, True, backend), signals
)
