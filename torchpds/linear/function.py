"""A user's linear function."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._support.checks import Scalar, nonnegative, readable, refuse_onnx
from .._support.holder import register_value
from .._support.torch_internals import saved_tensor_hooks
from .base import Linear
from .estimates import estimate_norm, warn_if_norm_is_too_small
from .outside import tracked


class Function(Linear):
    """L x = fn(x), for a linear `fn`. `torchpds.verify` tests what you assert here.

    Args:
        fn: the map, on a batch. If it is a module, its parameters become this one's.
        shape: the shape of one sample of x.
        norm: an upper bound on the norm. One that is far too small gets a warning. Without one it
            is estimated, once for as long as `fn` stays the same map: 100 power iterations, plus
            10%. From a random start that falls short with probability below
            5e-9·√(entries of a sample) (Kuczyński and Woźniakowski, 1992).
        adjoint: the adjoint of `fn`. Without one, autograd gives it, at the cost of a call of `fn`.
            With one, both may detach their input and leave torch, and still pass gradients to it.
    """

    supports_complex = True
    given: Scalar | None
    _tested = False

    def __init__(
        self,
        fn: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        norm: Scalar | None = None,
        adjoint: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"fn must be a function of x, not {type(fn).__name__}.")
        if adjoint is not None and not callable(adjoint):
            raise TypeError(f"adjoint must be a function of y, not {type(adjoint).__name__}.")
        self.fn, self.shape = fn, (shape,) if isinstance(shape, int) else tuple(shape)
        self.adjoint_fn = adjoint
        register_value(self, "given", None if norm is None else nonnegative(norm, "norm"))

    def multiply(self, x: Tensor) -> Tensor:
        y = self.fn(self._checked(x, "x must hold"))
        return y if self.adjoint_fn is None else tracked(y, x, self.transpose)

    def transpose(self, y: Tensor) -> Tensor:
        return self.transpose_at(y, y)

    def transpose_at(self, y: Tensor, x: Tensor) -> Tensor:
        """Whether x is real or complex decides which map `fn` is."""
        if self.adjoint_fn is not None:
            return tracked(
                self._checked(self.adjoint_fn(y), "adjoint must return"), y, self.multiply
            )
        refuse_onnx("linear.Function", "its adjoint comes from autograd; pass adjoint=")
        return pullback(self.fn, x.new_zeros(y.shape[0], *self.shape), y)

    def bound(self, x: Tensor) -> Scalar:
        if self.given is None:
            return estimate_norm(self, x)
        if readable(x) and x.numel() and (x.is_cpu or not self._tested):  # a GPU would wait
            self._tested = True
            warn_if_norm_is_too_small(self, self.given, x)
        return self.given

    def _checked(self, x: Tensor, complaint: str) -> Tensor:
        if x.shape[1:] != self.shape:
            raise ValueError(
                f"{complaint} samples of shape {self.shape}, not {tuple(x.shape[1:])}."
            )
        return x


def pullback(fn: Callable[[Tensor], Tensor], x: Tensor, y: Tensor | None = None) -> Tensor:
    """The transposed Jacobian of fn at x, times y (by default, ones). It is differentiable."""

    def direction(image: Tensor) -> Tensor:
        if y is None:
            return torch.ones_like(image)
        return y.to(image.dtype) if image.is_complex() else y.real

    compiling = torch.compiler.is_compiling()
    if not compiling and torch.is_inference_mode_enabled():
        # Older torch records nothing in that mode, and returns a gradient of 0.
        with torch.inference_mode(False), torch.no_grad():
            return pullback(fn, x.clone(), None if y is None else y.clone())
    if compiling or not saved_tensor_hooks():
        image, transposed = torch.func.vjp(fn, x)[:2]
        return transposed(direction(image))[0]
    # Inside a checkpoint, where torch.func refuses to run.
    recording = torch.is_grad_enabled()
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda v: v):
        x = x if x.requires_grad else x.detach().requires_grad_()
        image = fn(x)
        return torch.autograd.grad(image, x, direction(image), create_graph=recording)[0]
