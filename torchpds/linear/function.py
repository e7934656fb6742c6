"""A user's linear function."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._checks import Scalar, nonnegative, per_sample, rows
from .._torch_internals import has_saved_tensor_hooks
from .._weights import register_value
from .base import Linear


class Function(Linear):
    """L x = fn(x), for a linear `fn` on samples of the given `shape`; autograd gives the adjoint.

    Pass `norm` if you know an upper bound. Otherwise it is an estimate, made at every call of a
    layer: 100 power iterations, plus a margin of 10%. From a random start that falls short with
    probability below 5e-9·√(entries of a sample) (Kuczyński and Woźniakowski, 1992).
    """

    given: Scalar | None

    def __init__(
        self, fn: Callable[[Tensor], Tensor], shape: Sequence[int], norm: Scalar | None = None
    ) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function of x, not {type(fn).__name__}.")
        self.fn, self.shape = fn, (shape,) if isinstance(shape, int) else tuple(shape)
        register_value(self, "given", None if norm is None else nonnegative(norm, "norm"))

    def multiply(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.shape:
            raise ValueError(
                f"x must hold samples of shape {self.shape}, not {tuple(x.shape[1:])}."
            )
        return self.fn(x)

    def transpose(self, y: Tensor) -> Tensor:
        return pullback(self.fn, y.new_zeros(y.shape[0], *self.shape), y)

    def bound(self, x: Tensor) -> Scalar:
        if self.given is not None:
            return self.given
        # Hashed, so that it is the same for every sample and draws on no generator.
        index = torch.arange(1, math.prod(self.shape) + 1, dtype=torch.float64, device=x.device)
        vector = (index.sin() * 43758.5453).sin().reshape(self.shape).to(x).expand_as(x)
        with torch.no_grad():
            for _ in range(100):
                vector = self.transpose(self.multiply(vector))
                size = rows(vector).norm(dim=1).clamp_min(torch.finfo(x.dtype).tiny)
                vector = vector / per_sample(size, vector)
        return 1.1 * rows(self.multiply(vector)).norm(dim=1)


def pullback(fn: Callable[[Tensor], Tensor], x: Tensor, y: Tensor | None = None) -> Tensor:
    """The transposed Jacobian of fn at x, times y (by default, ones). It is differentiable."""
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        # Older torch records nothing in that mode, and returns a gradient of 0.
        with torch.inference_mode(False), torch.no_grad():
            return pullback(fn, x.clone(), None if y is None else y.clone())
    if torch.compiler.is_compiling() or not has_saved_tensor_hooks():
        image, transposed = torch.func.vjp(fn, x)[:2]
        return transposed(torch.ones_like(image) if y is None else y)[0]
    # Inside a checkpoint, where torch.func refuses to run.
    tracked = torch.is_grad_enabled()
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda v: v):
        x = x if x.requires_grad else x.detach().requires_grad_()
        image = fn(x)
        y = torch.ones_like(image) if y is None else y
        return torch.autograd.grad(image, x, y, create_graph=tracked)[0]
