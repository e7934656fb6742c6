"""What `watch` adds to training at its default rate. It prints a table.

python benchmarks/watching.py
"""

import statistics
import tempfile
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter

import torchpds as pds
from torchpds import fields, linear, prox

EVERY = 100


class Fit(nn.Module):
    def __init__(self, operator: linear.Linear, iterations: int = 20) -> None:
        super().__init__()
        self.operator, self.penalty = operator, prox.L1(0.3, learn=True)
        self.layer = pds.UnrolledPDS(iterations=iterations)

    def forward(self, y: Tensor) -> Tensor:
        terms = [(self.penalty, self.operator)], [fields.LeastSquares(y)]
        return self.layer(pds.Problem([], *terms), y)


class Graph(pds.GraphDenoiser):
    def forward(self, x: Tensor) -> Tensor:  # type: ignore[override]
        ends = torch.arange(10 * len(x)).reshape(2, -1) ** 2 % 9973 % len(x)
        return super().forward(x, ends)


MODELS: dict[str, tuple[Callable[[], nn.Module], tuple[int, ...]]] = {
    "UnrolledPDS, trend filtering": (lambda: Fit(linear.Difference(2)), (32, 500)),
    "UnrolledPDS, a dense matrix": (lambda: Fit(linear.Matrix(torch.randn(40, 50))), (32, 50)),
    "UnrolledPDS, learned filters": (
        lambda: Fit(linear.Convolution(torch.randn(8, 1, 5, 5) / 20, learn=True), 10),
        (8, 1, 64, 64),
    ),
    "FusedLassoDenoiser": (lambda: pds.FusedLassoDenoiser(0.01, 0.5), (1024, 1000)),
    "TotalVariationDenoiser": (pds.TotalVariationDenoiser, (8, 3, 128, 128)),
    "GraphDenoiser": (Graph, (5000, 16)),
    "FilterDenoiser": (pds.FilterDenoiser, (4, 1, 48, 48)),
    "Reconstructor": (pds.Reconstructor.pretrained, (2, 1, 48, 48)),
    "ten small layers": (
        lambda: nn.Sequential(*(Fit(linear.Difference(), 10) for _ in range(10))),
        (16, 200),
    ),
}


def step_time(model: nn.Module, y: Tensor) -> float:
    start = time.perf_counter()
    model(y).square().sum().backward()
    return time.perf_counter() - start


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| model | a step, ms | a logged step, ms | added |\n|---|---|---|---|")
    for name, (build, shape) in MODELS.items():
        model, y, pairs = build(), torch.rand(shape), []
        with tempfile.TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
            handle = pds.watch(model, writer, EVERY)
            for k in range(8):
                handle.step = k * EVERY
                pairs.append([step_time(model, y) for _ in range(2)])
        logged, plain = (statistics.median(each) for each in zip(*pairs[1:]))
        added = (logged - plain) / (EVERY * plain)
        print(f"| {name} | {1e3 * plain:.0f} | {1e3 * logged:.0f} | {added:.1%} |")
