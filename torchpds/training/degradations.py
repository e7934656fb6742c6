"""Random operators and noise levels, from which the reconstructor learns. All have closed forms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .. import linear

KERNEL = 27  # pixels across the largest blur


class Degradation(NamedTuple):
    """A kind of task: its share of the steps, and its operator for a batch of this shape."""

    share: float
    colour: bool
    operator: Callable[[Generator, torch.Size], linear.Linear]
    noise: tuple[float, float]  # the range of its standard deviation, out of 255
    retoned: float = 0.03  # the share of its grey pictures that get a random tone curve


def log_uniform(random: Generator, low: float, high: float, size: int = 1) -> np.ndarray:
    return np.exp(random.uniform(math.log(low), math.log(high), size))


def _tensor(values: object) -> Tensor:
    return torch.from_numpy(np.array(values, np.float32))


def _shake(random: Generator) -> np.ndarray:
    """The path of a trembling hand."""
    inertia, velocity, steps = random.uniform(0.9, 0.99), random.normal(size=2), []
    for push in random.normal(size=(200, 2)):
        velocity = inertia * velocity + 0.4 * push
        steps.append(velocity)
    path = np.cumsum(steps, 0)
    path -= (path.max(0) + path.min(0)) / 2
    path *= random.uniform(2, KERNEL // 2 - 1) / abs(path).max()
    offsets = np.arange(KERNEL) - KERNEL // 2 - path[..., None]
    spots = np.exp(-0.5 * (offsets / random.uniform(0.35, 0.8)) ** 2)
    return spots[:, 0].T @ spots[:, 1]


def _gaussian(random: Generator, width: float) -> np.ndarray:
    places = np.indices((KERNEL, KERNEL)) - KERNEL // 2
    turned = (places[0] + 1j * places[1]) * np.exp(1j * random.uniform(0, np.pi))
    return np.exp(-0.5 * ((turned.real * random.uniform(1, 1.5)) ** 2 + turned.imag**2) / width**2)


def _disc(random: Generator) -> np.ndarray:
    distances = np.hypot(*(np.indices((KERNEL, KERNEL)) - KERNEL // 2))
    return (random.uniform(1.5, 6) - distances).clip(0, 1)


def _blur_by(kernels: list[np.ndarray]) -> linear.Linear:
    return linear.Blur(_tensor([kernel / kernel.sum() for kernel in kernels])[:, None])


def nothing(random: Generator, shape: torch.Size) -> linear.Linear:
    return linear.Identity()


def blur(random: Generator, shape: torch.Size) -> linear.Linear:
    kinds = [
        _shake,
        _shake,
        _shake,
        _disc,
        lambda random: _gaussian(random, random.uniform(0.6, 3)),
    ]
    return _blur_by([kinds[i](random) for i in random.integers(len(kinds), size=shape[0])])


def shrinking(random: Generator, shape: torch.Size) -> linear.Linear:
    factor = int(random.choice([2, 2, 2, 4]))
    widths = factor * random.uniform(0.2, 0.8, shape[0])
    return linear.Subsample(factor) @ _blur_by([_gaussian(random, width) for width in widths])


def missing_pixels(random: Generator, shape: torch.Size) -> linear.Linear:
    """At random, and in some samples a few scratches too."""
    kept = random.random((shape[0], 1, *shape[2:])) < random.uniform(0.15, 0.7, (shape[0], 1, 1, 1))
    for sample in kept:
        if random.random() < 0.15:
            sample[...] = True
            for top, left, height, width in random.integers(0, [shape[2], shape[3], 24, 7], (8, 4)):
                face = sample[0] if random.integers(2) else sample[0].T
                face[top : top + height, left : left + width] = False
    return linear.Diagonal(_tensor(kept))


def mosaic(random: Generator, shape: torch.Size) -> linear.Linear:
    """One colour at each pixel, in one of Bayer's patterns."""
    rows, columns = np.indices(shape[2:]) + random.integers(2, size=(2, 1, 1))
    return linear.Diagonal(_tensor(rows % 2 + columns % 2 == np.arange(3)[:, None, None]))


def missing_frequencies(random: Generator, shape: torch.Size) -> linear.Linear:
    """The lines or points of an MRI scan, or the spokes of a CT scan, as a circular blur."""
    down, across = np.meshgrid(*map(np.fft.fftfreq, shape[2:]), indexing="ij")
    radius, kernels = np.hypot(down, across) + 1 / shape[2], []
    for kind in random.choice(["lines", "points", "spokes", "spokes"], shape[0]):
        if kind == "spokes":
            views = random.integers(5, 24)
            angles = np.pi * (np.arange(views)[:, None, None] + random.random()) / views
            away = shape[2] * abs(down * np.cos(angles) + across * np.sin(angles))
            powers = (away < 0.5).sum(0)
        else:
            distance = radius if kind == "points" else abs(down[:, :1]) + 1 / shape[2]
            powers = random.random(distance.shape) < random.uniform(0.02, 0.06) / distance
            powers = np.broadcast_to(powers, radius.shape)
        powers = np.maximum(powers, np.roll(powers[::-1, ::-1], 1, (0, 1)))  # as x is real
        kernels.append(np.fft.fftshift(np.fft.ifft2(np.sqrt(powers + 0.0)).real))
    return linear.Blur(_tensor(kernels)[:, None])


MIX = {
    "noise": Degradation(0.31, False, nothing, (11, 65)),
    "faint or heavy noise": Degradation(0.03, False, nothing, (0.5, 120)),
    "colour noise": Degradation(0.13, True, nothing, (10, 65)),
    "faint colour noise": Degradation(0.02, True, nothing, (0.5, 12)),
    "blur": Degradation(0.24, False, blur, (1, 16)),
    "colour blur": Degradation(0.02, True, blur, (0.5, 16)),
    "shrinking": Degradation(0.09, False, shrinking, (0.4, 12)),
    "colour shrinking": Degradation(0.01, True, shrinking, (0.4, 12)),
    "missing pixels": Degradation(0.03, False, missing_pixels, (0.3, 20)),
    "missing colour pixels": Degradation(0.01, True, missing_pixels, (0.3, 20)),
    "mosaic": Degradation(0.02, True, mosaic, (0.3, 15)),
    "missing frequencies": Degradation(0.09, False, missing_frequencies, (0.5, 15), 0.5),
}
