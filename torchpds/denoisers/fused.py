"""Connects the fused kernels to autograd.

First derivatives come from the backward kernel. Its own derivatives come from the PyTorch path,
which computes the same function.
"""

import functools
from typing import Any

import torch
from torch import Tensor

from ..driver import unroll
from ..iteration import start as first_state
from ..kernels import operators
from ..kernels.tiles import tiled
from ..steps import Steps, unpack
from .batch import GRAPHS, Batch

# The most points that a backend keeps on chip, in float32.
WINDOWS = {"numba": 1024, "triton": 2048}


def run(
    batch: Batch, steps: Tensor, start: Tensor | None, graph: str, kappa: float, backend: str
) -> Tensor:
    def kernel(*tensors: Tensor | None) -> Tensor:
        call = operators.denoise if torch.compiler.is_compiling() else _Denoise.apply
        return call(*tensors, graph, kappa, backend)

    agents, inputs = steps.shape[2] - 2, (*batch[:4], steps, start, batch.lengths)
    halo = steps.shape[1] * (1 if graph == "star" else agents)
    window = WINDOWS[backend] * 4 // steps.element_size()
    window = window if window >= 5 * halo + agents else 10 * halo + agents
    if batch.signal.shape[1] <= window * (2 if backend == "numba" else 1):
        return kernel(*inputs)
    return tiled(kernel, halo, window, agents, *inputs)


def reference(lengths: Tensor | None, graph: str, kappa: float, *tensors: Tensor) -> Tensor:
    """The kernel's function on the PyTorch path. `tensors` ends with the start, if there is one."""
    signal, weight, mu, nu, table = tensors[:5]
    batch, agents = Batch(signal, weight, mu, nu, lengths).trimmed(), table.shape[2] - 2
    problem, scheme = batch.problem(agents), GRAPHS[graph](agents + 1, kappa)
    gamma, relaxation, eta = table.split([1, 1, agents], 2)
    schedule = unpack(Steps(gamma, eta, relaxation, relaxation), signal)
    x0 = batch._trim(tensors[5], signal.shape[1]) if len(tensors) > 5 else batch.signal
    return unroll(problem, scheme, schedule, first_state(problem, scheme, schedule[0], x0)).nodes[
        -1
    ]


def _save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*inputs[:-3])
    ctx.options = inputs[-3:]


def _backward(ctx: Any, gradient: Tensor, kernel: Any = operators.denoise_backward) -> Any:
    tensors = ctx.saved_tensors
    results = kernel(gradient, *tensors, *ctx.options)
    summed = [
        result.sum_to_size(value.shape) if needed else None
        for result, value, needed in zip(results, tensors, ctx.needs_input_grad)
    ]
    return *summed, None, None, None, None


def _double_backward(ctx: Any, *cotangents: Tensor) -> Any:
    gradient, *inputs, lengths = ctx.saved_tensors
    inputs = [value for value in inputs if value is not None]
    function = functools.partial(reference, lengths, *ctx.options[:2])

    def first_order(gradient: Tensor, *inputs: Tensor) -> Any:
        by_row = (value.expand(len(gradient), *value.shape[1:]) for value in inputs)
        return torch.func.vjp(function, *by_row)[1](gradient)

    results = torch.func.vjp(first_order, gradient, *inputs)[1](cotangents[: len(inputs)])
    return *results, *[None] * (11 - len(results))


class _Denoise(torch.autograd.Function):
    """The operator's own autograd formula again, in the form that torch.func accepts."""

    generate_vmap_rule = True
    setup_context = staticmethod(_save)

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return operators.denoise(*inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        if torch.is_grad_enabled():
            return _backward(ctx, gradient, _DenoiseBackward.apply)
        return _backward(ctx, gradient)


class _DenoiseBackward(torch.autograd.Function):
    generate_vmap_rule = True
    setup_context = staticmethod(_save)
    backward = staticmethod(_double_backward)

    @staticmethod
    def forward(*inputs: Any) -> Any:
        return operators.denoise_backward(*inputs)


torch.library.register_autograd(operators.denoise, _backward, setup_context=_save)
torch.library.register_autograd(operators.denoise_backward, _double_backward, setup_context=_save)
