"""Which backend runs a call."""

import functools
import importlib.util
import os
import warnings

import torch
from torch import Tensor

from .._torch_internals import constant_when_compiled, has_values, in_forward_mode
from . import fused

BACKENDS = ("auto", "torch", "numba", "triton")


def choose(backend: str, signal: Tensor) -> str:
    """The backend for this tensor. One that was asked for by name runs, or raises."""
    device = signal.device.type
    if backend == "auto":
        if in_forward_mode() or device not in ("cpu", "cuda"):
            return "torch"
        if device == "cpu":
            return "numba"
        readable = torch.compiler.is_compiling() or has_values(signal)
        return "triton" if readable and _triton_works(signal.device) else "torch"
    if backend != "torch" and in_forward_mode():
        raise NotImplementedError(
            f'backend="{backend}" has no forward mode; use "auto" or "torch".'
        )
    if backend == "numba" and device not in ("cpu", "meta"):
        raise ValueError(f'backend="numba" needs CPU tensors, not {device}; use backend="auto".')
    if backend == "triton" and (obstacle := _triton_obstacle(device)):
        raise ValueError(f'backend="triton" {obstacle}; or use backend="auto".')
    return backend


@constant_when_compiled
def _triton_obstacle(device: str) -> str:
    if importlib.util.find_spec("triton") is None:
        return "needs Triton, which is missing; install it"
    if device not in ("cuda", "meta") and os.environ.get("TRITON_INTERPRET") != "1":
        return f"needs CUDA tensors, not {device}; move them, or set TRITON_INTERPRET=1"
    return ""


@constant_when_compiled
def _triton_works(device: torch.device) -> bool:
    return _verdict(device)


@functools.cache
def _verdict(device: torch.device) -> bool:
    """Compare with the PyTorch path once for each device, and warn if that fails."""
    try:
        failure = _triton_obstacle(device.type) or _in_own_thread(device)
    except Exception as error:  # whatever the compiler or the driver raises
        failure = f"failed with {type(error).__name__}: {error}"
    if failure:
        warnings.warn(
            f"The Triton backend {failure}. Using the slower PyTorch path on {device}; pass "
            'backend="torch" to silence this.',
            RuntimeWarning,
            stacklevel=2,
        )
    return not failure


def _in_own_thread(device: torch.device) -> str:
    """A new thread is outside the caller's grad, autocast, tracing and torch.func modes."""
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(_compare, device).result()


def _compare(device: torch.device) -> str:
    signal = torch.arange(600.0, dtype=torch.float32, device=device).square().sin().reshape(2, 300)
    for agents in (1, 2):
        scalars = [signal.new_full((1, 1), value) for value in (1.0, 0.05, 0.3)]
        steps = signal.new_full((1, 3, 2 + agents), 0.25)
        inputs = [value.requires_grad_() for value in (signal, *scalars, steps)]
        results = []
        for x in (
            fused.kernel(*inputs, None, None, "complete", 0.0, "triton"),
            fused.reference(*inputs, None, None, "complete", 0.0, "torch"),
        ):
            results.append([x, *torch.autograd.grad(x.square().sum(), inputs)])
        if not all(torch.allclose(a, b, rtol=1e-3, atol=1e-3) for a, b in zip(*results)):
            return "disagrees with the PyTorch path"
    return ""
