"""Derivatives that are taken later, of a function as it is now.

A backward pass that called a term again would see whatever the term had become. These functions
keep autograd's own graph instead, which also notices a tensor that is changed in place.
"""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from .torch_internals import saved_tensor_hooks

Map = Callable[[Tensor], Tensor]


def recorded_pullback(function: Map, point: Tensor) -> Map:
    """The product with the function's transposed Jacobian at the point, as a constant map."""
    # Inside a checkpoint, each use would recompute all that came before. Copies avoid that.
    copying = torch.autograd.graph.saved_tensors_hooks(lambda v: v.detach().clone(), lambda v: v)
    with torch.enable_grad(), copying if saved_tensor_hooks() else contextlib.nullcontext():
        point = point.detach().requires_grad_()
        image = function(point)
    return lambda v: torch.autograd.grad(image, point, v, retain_graph=True)[0]
