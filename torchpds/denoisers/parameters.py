"""A denoiser's weights and steps, as its kernel takes them."""

import torch
from torch import Tensor

from .._checks import Scalar, tracing, transformed
from .._weights import Weight, learned_value
from ..kernels import operators
from ..kernels.autograd import eager_differentiable
from ..layer import UnrolledPDS, to_fractions
from ..schemes import Scheme, complete, sequential
from ..steps import MARGIN, from_fractions


def on_kernel(parameter: Tensor, like: Tensor) -> bool:
    """Whether a parameter can go to a kernel as it is."""
    if tracing() or transformed() or type(parameter) not in (Tensor, torch.nn.Parameter):
        return False
    return parameter.dtype == like.dtype and parameter.device == like.device


def weight(own: Weight, override: Scalar | None, like: Tensor, backend: str) -> Scalar:
    """The module's weight, or what a call gives instead."""
    single = override is None and own.learn and not own.origin.ndim and like.ndim > 1
    if single and backend != "torch" and on_kernel(own.raw, like) and on_kernel(own.scale, like):
        return _weight(own.raw, own.scale, backend)
    return own.unless_overridden(override, like.dtype)


def steps(
    scheme: Scheme, logits: Tensor, lipschitz: Tensor, norms: Tensor, iterations: int
) -> Tensor:
    """γ, λ and the ηₖ in float64, for each sample that has constants of its own."""
    fractions = to_fractions(logits[:iterations]).to(norms.device)
    gamma, eta, relaxation, _ = from_fractions(
        scheme, fractions, lipschitz[:, None], norms[:, None]
    )
    shape = (*eta.shape[:2], 1)
    table = torch.cat([gamma.expand(shape), relaxation.expand(shape), eta], 2)
    if (missing := iterations - int(table.shape[1])) > 0:
        table = torch.cat([table, table[:, -1:].expand(-1, missing, -1)], 1)
    return table


def unit_steps(
    layer: UnrolledPDS, iterations: int, is_complete: bool, kappa: float, norm: float, backend: str
) -> Tensor:
    """`steps` by a kernel, where every ℓ is 1 and every ‖L‖ is `norm`."""
    return _steps(layer.raw, iterations, is_complete, kappa, norm, MARGIN, backend)


def _steps_in_torch(
    logits: Tensor, iterations: int, is_complete: bool, kappa: float, norm: float, *_: object
) -> Tensor:
    ones = logits.new_ones(1, logits.shape[1] - 3, dtype=torch.float64)
    scheme = (complete if is_complete else sequential)(ones.shape[1] + 1, kappa)
    return steps(scheme, logits, ones, norm * ones, iterations).to(logits)


_steps = eager_differentiable(operators.steps, operators.steps_backward, _steps_in_torch)
_weight = eager_differentiable(
    operators.weight,
    operators.weight_backward,
    lambda raw, scale, _: learned_value(raw, scale)[None],
)
