"""Which backend runs a call."""

import functools
import importlib.util
import os
import warnings
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._support.checks import exporting_to_onnx
from .._support.torch_internals import constant_when_compiled, has_values, in_forward_mode

BACKENDS = ("auto", "torch", "numba", "triton")
Trial = Callable[[Tensor, str], Sequence[Tensor]]
# For each kernel, a function that runs it with the named backend on a small batch of signals.
TRIALS: dict[str, Trial] = {}


def choose(backend: str, x: Tensor, kernel: str) -> str:
    """The backend for this tensor. One that was asked for by name runs, or raises."""
    device = x.device.type
    if backend == "auto":
        if in_forward_mode() or exporting_to_onnx() or device not in ("cpu", "cuda"):
            return "torch"
        if device == "cpu":
            return "numba"
        readable = torch.compiler.is_compiling() or has_values(x)
        return "triton" if readable and triton_works(x.device, kernel) else "torch"
    if backend != "torch" and (in_forward_mode() or exporting_to_onnx()):
        lacking = "forward mode" if in_forward_mode() else "ONNX form"
        raise NotImplementedError(f'backend="{backend}" has no {lacking}; use "auto" or "torch".')
    return check_device(backend, x)


def check_device(backend: str, x: Tensor) -> str:
    device = x.device.type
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
def triton_works(device: torch.device, kernel: str) -> bool:
    return _verdict(device, kernel)


@functools.cache
def _verdict(device: torch.device, kernel: str) -> bool:
    """Compare a kernel with the PyTorch path at its first use on a device, and warn if it fails."""
    from concurrent.futures import ThreadPoolExecutor

    try:
        # A new thread is outside the caller's grad, autocast, tracing and torch.func modes.
        with ThreadPoolExecutor(1) as pool:
            failure = (
                _triton_obstacle(device.type) or pool.submit(_compare, device, kernel).result()
            )
    except Exception as error:  # whatever the compiler or the driver raises
        failure = f"failed with {type(error).__name__}: {error}"
    if failure:
        warnings.warn(
            f"The Triton kernel for {kernel} {failure}. Using the slower PyTorch path on "
            f'{device}; pass backend="torch" to silence this.',
            RuntimeWarning,
            stacklevel=2,
        )
    return not failure


def _compare(device: torch.device, kernel: str) -> str:
    signals = torch.arange(600.0, dtype=torch.float32, device=device).square().sin().reshape(2, 300)
    # Autograd's own thread for the device may be the one that waits for this verdict.
    with torch.autograd.set_multithreading_enabled(False):
        results = [TRIALS[kernel](signals.requires_grad_(), name) for name in ("triton", "torch")]
    pairs = zip(*results)
    agrees = all(torch.allclose(fused, plain, rtol=1e-3, atol=1e-3) for fused, plain in pairs)
    return "" if agrees else "disagrees with the PyTorch path"


def with_gradients(module: torch.nn.Module, x: Tensor) -> list[Tensor]:
    """What a trial compares: the output, and the gradients of the input and the parameters."""
    result = module.to(x)(x)
    return [result, *torch.autograd.grad(result.square().sum(), [x, *module.parameters()])]
