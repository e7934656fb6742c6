"""The torch.library operators.

Every tensor has one row, or one for each signal. `weight`, `mu` and `nu` have one column, or one
for each position. `steps` is (rows, iterations, 2 + agents), holding γ, λ and the ηₖ. The backward
operator returns a row for each signal whatever its inputs had, for the caller to sum.
"""

from importlib import import_module
from typing import Any

import torch
from torch import Tensor

_INPUTS = (
    "Tensor signal, Tensor weight, Tensor mu, Tensor nu, Tensor steps, Tensor? start, "
    "Tensor? lengths, str graph, float kappa, str backend"
)
_library = torch.library.Library("torchpds", "DEF")
_library.define("exact(Tensor signal, Tensor weight, Tensor mu, Tensor nu) -> Tensor")
_library.define(f"denoise({_INPUTS}) -> Tensor")
_library.define(f"denoise_backward(Tensor gradient, {_INPUTS}) -> ({', '.join(['Tensor'] * 6)})")
exact = torch.ops.torchpds.exact.default
denoise = torch.ops.torchpds.denoise.default
denoise_backward = torch.ops.torchpds.denoise_backward.default


def _lazy(module: str, function: str) -> Any:
    def call(*arguments: Any) -> Any:
        return getattr(import_module(module), function)(*arguments)

    return call


def like_signal(signal: Tensor, *others: Any) -> Tensor:
    return signal.new_empty(signal.shape)


def like_inputs(gradient: Tensor, *inputs: Any) -> tuple[Tensor, ...]:
    """The gradients of signal, weight, mu, nu, steps and start; the last is empty without one."""
    shapes = [(0,) if value is None else value.shape[1:] for value in inputs[:6]]
    return tuple(gradient.new_empty(gradient.shape[0], *shape) for shape in shapes)


def _fold_batch(operator: Any) -> Any:
    """A vmap rule: the mapped axis joins the rows."""

    def rule(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
        stacks = [
            value.movedim(axis, 0) if axis is not None else value[None]
            for value, axis in zip(arguments, axes)
            if isinstance(value, Tensor)
        ]
        shape = (info.batch_size, stacks[0].shape[1])
        folded = (stack.expand(*shape, *stack.shape[2:]).flatten(0, 1) for stack in stacks)
        result = operator(*(next(folded) if isinstance(v, Tensor) else v for v in arguments))
        if isinstance(result, Tensor):
            return result.unflatten(0, shape), 0
        return tuple(part.unflatten(0, shape) for part in result), (0,) * len(result)

    return rule


for _name, _operator, _kernel, _fake in [
    ("exact", exact, _lazy("torchpds.kernels.exact", "solve"), like_signal),
    ("denoise", denoise, _lazy("torchpds.kernels.launch", "forward"), like_signal),
    (
        "denoise_backward",
        denoise_backward,
        _lazy("torchpds.kernels.launch", "backward"),
        like_inputs,
    ),
]:
    _library.impl(_name, _kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(_operator, _fake, lib=_library)
    torch.library.register_vmap(_operator, _fold_batch(_operator), lib=_library)
