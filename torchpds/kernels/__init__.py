"""Numba kernels for the CPU and Triton kernels for CUDA. Each compiler loads on first use.

    operators.py   the one door: every kernel is a torch.library operator
    autograd.py    ties an operator to its backward operator
    backends.py    which backend runs a call
    runtime/       what kernels are written with, and how both compilers share one source
    signals/       the fused LASSO denoiser
    images/        the total variation denoiser
    filters/       a composite's share of an iteration, for filters with L1 or L21
    graphs/        the same for the edges of a graph
    banded/        banded solves, and whole preconditioned runs
    projections/   the Radon transform and its adjoint
    exact/         the exact fused LASSO
    parameters/    from a denoiser's parameters to its weights and steps

In a job's folder, `cpu*.py` runs on the CPU, `cuda*.py` runs on a GPU, and the rest serves both.
"""

import math

from torch import Tensor

from .._support.checks import Scalar
from .runtime import threads  # noqa: F401  (it must see which process imports the package)


def as_rows(value: Scalar, signal: Tensor) -> Tensor:
    """What broadcasts to a batch of signals, as a matrix with one row or one for each signal."""
    if not isinstance(value, Tensor):
        return signal.new_full((1, 1), value)
    if value.ndim == 2 and signal.ndim == 2:
        return value
    width = value.shape[-1] if value.ndim else 1
    if all(size == 1 for size in value.shape[:-1]):
        return value.reshape(1, width)
    return value.expand(*signal.shape[:-1], width).reshape(math.prod(signal.shape[:-1]), width)
