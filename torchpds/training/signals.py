"""Simulated copy-number profiles."""

import numpy as np
import torch
from torch import Tensor

from .._support.checks import count


def simulate(
    batch: int, points: int = 990, seed: int | tuple[int, ...] = 0
) -> tuple[Tensor, Tensor]:
    """Noisy and clean piecewise-constant signals, each (batch, points), in float32.

    Each signal has its own noise level, from 0.1 to 0.6. Pieces are 3 to 300 points long. A third
    of them are at 0, and the others have Laplace heights, which are larger for short pieces.
    """
    random = np.random.default_rng(seed)
    shape = (count(batch, "batch", 0), count(points, "points") // 3 + 1)
    lengths = np.exp(random.uniform(np.log(3), np.log(300), shape)).round().astype(int)
    scales = random.uniform(0.2, 1, (batch, 1)) * (30 / lengths) ** 0.3
    heights = random.laplace(0, scales) * (random.random(shape) > 1 / 3)
    clean = np.array([np.repeat(*piece)[:points] for piece in zip(heights, lengths)])
    clean = clean.reshape(batch, points)
    noisy = clean + random.uniform(0.1, 0.6, (batch, 1)) * random.normal(size=clean.shape)
    return torch.tensor(noisy, dtype=torch.float32), torch.tensor(clean, dtype=torch.float32)
