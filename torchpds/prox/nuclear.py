"""The nuclear norm. Its derivatives avoid the SVD's, which are NaN at repeated values."""

from typing import Any

import torch
from torch import Tensor

from .._support.checks import Scalar, refuse_onnx
from .._support.tensors import broadcastable, in_float64, matched, tensor
from .base import Units, Weighted
from .lengths import group_size, inverse_peak

MATRIX = (-2, -1)


class Nuclear(Weighted):
    """f(X) = weight·Σ singular values of X, over the last two axes.

    Derivatives are exact up to the second.
    """

    supports_complex = keeps_precision = True

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        refuse_onnx("Nuclear", "it needs a singular value decomposition")
        v, poison = _finite(v)
        threshold = tensor(broadcastable(step, "step", poison) * self.strength(poison), v) + poison
        unit = inverse_peak(v, MATRIX, threshold.nan_to_num(0))
        return _Threshold.apply(v * unit, threshold * unit) / unit

    def penalty(self, x: Tensor) -> Tensor:
        x, poison = _finite(x)
        levelled = in_float64(x * inverse_peak(x, MATRIX), x)
        values = torch.linalg.svdvals(levelled.detach()).unsqueeze(-2)
        # The gradient is the polar factor, which is what a small threshold takes away.
        small = (values.amin(-1, keepdim=True) / 2).clamp_min(1e-7)
        polar = matched((levelled - _Threshold.apply(levelled, small)) / small, x)
        change = (((polar + polar.detach()) / 2).conj() * (x - x.detach())).real
        norm = matched(values.sum(-1, keepdim=True), x) / inverse_peak(x, MATRIX)
        return self.strength(poison) * (norm + change.sum(MATRIX, keepdim=True) + poison)

    def units(self, x: Tensor) -> Units:
        return Units(slope=self.strength(x) / group_size(x, MATRIX) ** 0.25)


def _finite(v: Tensor) -> tuple[Tensor, Tensor]:
    """v without what the SVD would raise on, and NaN for each matrix that had any; else 0."""
    if v.ndim < 3:
        raise ValueError(f"Nuclear needs shape (batch, ..., rows, columns), not {tuple(v.shape)}.")
    return torch.where(v.isfinite(), v, 0), (0 * v.detach()).real.sum(MATRIX, keepdim=True)


class _Threshold(torch.autograd.Function):
    """Shrinks the singular values of matrices whose entries are at most about 1."""

    generate_vmap_rule = True

    @staticmethod
    def forward(v: Tensor, threshold: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(v, full_matrices=False)
        return left * (values.unsqueeze(-2) - threshold).relu() @ right

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        v, threshold = ctx.saved_tensors
        results = _pull_back(v.detach(), threshold.detach(), gradient)
        if not torch.is_grad_enabled():
            return results
        again = torch.func.vjp(_locally, v, threshold)[1](gradient.detach())
        return tuple(own + (other - other.detach()) for own, other in zip(results, again))


def _pull_back(v: Tensor, threshold: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients of v and of the threshold, from divided differences."""
    left, values, right = torch.linalg.svd(v, full_matrices=False)
    values = values.unsqueeze(-2)
    kept, shrunk = (values >= threshold).to(values.dtype), (values - threshold).relu()

    def quotient(top: Tensor, bottom: Tensor, undefined: Tensor) -> Tensor:
        return torch.where(undefined, kept, top / torch.where(undefined, 1, bottom))

    minus = quotient(shrunk - shrunk.mT, values - values.mT, kept == kept.mT)
    plus = quotient(shrunk + shrunk.mT, values + values.mT, values + values.mT == 0)
    ratio = quotient(shrunk, values, values == 0)
    core = left.mH @ gradient @ right.mH
    inside = (minus * (core + core.mH) + plus * (core - core.mH)) / 2
    result = left @ (inside - (ratio + ratio.mT) * core) @ right
    result = result + (gradient @ right.mH * ratio) @ right + left * ratio @ left.mH @ gradient
    diagonal = core.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2)
    return result, -(diagonal * kept * (values > 0)).sum(-1, keepdim=True)


def _locally(v: Tensor, threshold: Tensor) -> Tensor:
    """The thresholding as a formula that holds to second order round these values.

    It is V(I − R), where the Hermitian R solves (I − R)(R VᴴV R − t²I) = 0. In the basis of the
    singular vectors, that equation's Jacobian acts on each entry alone, and is singular only at a
    kink. Each Newton step of length zero makes one more order of derivatives exact.
    """
    if v.shape[-2] < v.shape[-1]:
        return _locally(v.mH, threshold).mH
    V, t = in_float64(v, v), in_float64(threshold, v)
    t = t + (1e-14 - t.detach()).relu()
    _, values, right = torch.linalg.svd(V.detach(), full_matrices=False)
    V, squares = V @ right.mH, values.square().unsqueeze(-2)
    r = (t.detach() / values.unsqueeze(-2)).clamp_max(1)
    lacking, scaled = (squares - t.detach().square()).clamp_max(0), r * squares
    slope = lacking - (1 - r.mT) * (scaled + scaled.mT)
    slope = slope + slope.mT
    identity = torch.eye(V.shape[-1], dtype=V.dtype, device=V.device)
    R, gram = identity * r, V.mH @ V
    for _ in range(2):
        misfit = (identity - R) @ (R @ gram @ R - t.square() * identity)
        misfit = misfit + misfit.mH
        R = R + (misfit - misfit.detach()) * torch.where(slope < 0, slope.reciprocal(), 0)
    return matched((V - V @ R) @ right, v)
