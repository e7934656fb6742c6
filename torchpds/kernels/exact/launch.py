"""The body of the operator."""

import torch
from torch import Tensor

from ..._support.checks import capturing
from ..operators import check_rows, device_module
from . import scans


def forward(
    signal: Tensor, weight: Tensor, mu: Tensor, nu: Tensor, backend: str = "numba"
) -> Tensor:
    if not signal.numel():
        return signal.new_empty(signal.shape)
    points = signal.shape[1]
    for value, width in [(weight, points), (mu, points), (nu, points - 1)]:
        check_rows(value, signal, [width])
    if backend == "numba":
        return device_module(__package__, "numba").solve(signal, weight, mu, nu)
    method = scans if backend == "torch" else device_module(__package__, backend)
    # Thresholding the total variation's result is right only where the threshold is uniform.
    threshold = mu / weight
    covered = ((threshold == threshold[:, :1]) & (weight > 0)).all(1)
    mean, *sums = scans.running_sums(signal, torch.where(covered[:, None], weight, 1), nu)
    x, solved = method.heights(*sums)
    x, solved = x + mean, solved & covered
    x = (x - x.clamp(-threshold, threshold)).to(signal.dtype).contiguous()
    if capturing(x):  # nothing can go to the CPU
        return torch.where(solved[:, None], x, torch.nan)
    if not solved.all():
        rest = [v if len(v) == 1 else v[~solved] for v in (signal, weight, mu, nu)]
        x[~solved] = device_module(__package__, "numba").solve(*rest)
    return x
