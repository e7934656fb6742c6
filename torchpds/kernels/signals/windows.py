"""Cuts long signals into overlapping windows that fit on a chip.

An iteration carries information `reach` points, so K of them see a halo of K·reach. A window
yields exactly what the whole signal would, but for that halo at each cut end.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


def in_windows(
    kernel: Callable[..., Tensor], halo: int, window: int, period: int, *inputs: Tensor | None
) -> Tensor:
    """`kernel` on the operator's seven tensors, by windows that start at multiples of `period`."""
    signal, weight, mu, nu, steps, start, lengths = inputs
    assert signal is not None and weight is not None and mu is not None
    assert nu is not None and steps is not None
    batch, points = signal.shape
    core = (window - 2 * halo) // period * period
    count = (points - 2 * halo + core - 1) // core

    def repeat(value: Tensor) -> Tensor:
        return value if len(value) == 1 else value.repeat_interleave(count, 0)

    def cut(value: Tensor, short: int = 0) -> Tensor:
        if value.shape[1] == 1:
            return repeat(value)
        cores = pad(value, (0, (count + 1) * core - value.shape[1])).unflatten(1, (count + 1, core))
        windows = torch.cat([cores[:, :-1], cores[:, 1:, : 2 * halo - short]], 2)
        return windows.expand(batch, -1, -1).flatten(0, 1)

    offsets = torch.arange(count, device=signal.device) * core
    lengths = offsets.new_full((batch,), points) if lengths is None else lengths
    lengths = (lengths[:, None] - offsets).clamp(0, core + 2 * halo).flatten()
    start = None if start is None else cut(start)
    x = kernel(cut(signal), cut(weight), cut(mu), cut(nu, 1), repeat(steps), start, lengths)
    before, middle, after = x.unflatten(0, (batch, count)).split([halo, core, halo], 2)
    return torch.cat([before[:, 0], middle.flatten(1), after[:, -1]], 1)[:, :points]
