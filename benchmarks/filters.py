"""Networks of filters and a pointwise prox, beside plain PyTorch."""

import functools

import measure
import numba
import numpy as np
import torch
from measure import Rows, against, race, training
from torch import Tensor, nn
from torch.nn import functional

import torchpds as pds
from torchpds import fields, linear, prox, schemes
from torchpds.kernels.filters.functions import dual_step
from torchpds.kernels.runtime.numba_blocks import WIDTH, address, load, store

SHAPES = [(16, 1, 48, 48), (2, 1, 256, 256)]
FILTERS, SIZE = 24, 5


class Plain(nn.Module):
    """Chambolle and Pock's method, with filters for each iteration and one learned weight map."""

    def __init__(self, shape: tuple[int, ...], iterations: int = 8) -> None:
        super().__init__()
        banks = [torch.randn(FILTERS, 1, SIZE, SIZE) / 25 for _ in range(iterations)]
        self.banks = nn.ParameterList(banks)
        self.weight = nn.Parameter(0.1 * torch.rand(1, FILTERS, *shape[2:]) + 0.01)

    def forward(self, b: Tensor) -> Tensor:
        x, ahead, low, dual = b, b, -self.weight, b.new_zeros(())
        for bank in self.banks:
            dual = torch.clamp(dual + functional.conv2d(ahead, bank, padding=2), low, self.weight)
            last, x = x, (x - functional.conv_transpose2d(dual, bank, padding=2) + b) / 2
            ahead = 2 * x - last
        return x


class Ours(Plain):
    """The same network through the general layer, with learned admissible steps."""

    def __init__(self, shape: tuple[int, ...], iterations: int = 8) -> None:
        super().__init__(shape, iterations)
        self.layer = pds.UnrolledPDS(schemes.single(), iterations, per_iteration=True)

    def forward(self, b: Tensor) -> Tensor:
        penalty, data = prox.L1(self.weight), [fields.LeastSquares(b)]
        pairs = [(penalty, linear.Convolution(bank)) for bank in self.banks]
        return self.layer([pds.Problem([], [pair], data) for pair in pairs], b)


def networks() -> Rows:
    for shape in SHAPES:
        b, name = torch.rand(shape), f"{shape[0]} × {shape[2]}²"
        times = race({"ours": training(Ours(shape), b), "plain": training(Plain(shape), b)})
        yield against(f"8 banks on {name}, training", times["ours"], "PyTorch", times["plain"])
        own, other = (measure.tensor_megabytes(training(kind(shape), b)) for kind in (Ours, Plain))
        yield "its memory", f"{own:.0f} MB", f"PyTorch: {other:.0f} MB", f"{other / own:.1f}"


@numba.njit
def _multiply_adds(numbers: np.ndarray, count: int) -> None:
    at = address(numbers)
    x, y, a, b, c = load(at), load(at + 1), load(at + 2), load(at + 3), load(at + 4)
    d, e, f, g, h = load(at + 5), load(at + 6), load(at + 7), load(at + 8), load(at + 9)
    i, j = load(at + 10), load(at + 11)
    for _ in range(count):
        a, b, c, d, e = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y
        f, g, h, i, j = f * x + y, g * x + y, h * x + y, i * x + y, j * x + y
    store(at, a + b + c + d + e + f + g + h + i + j)


def share_of_peak() -> Rows:
    """On one core. The kernel filters three times going forward, and seven going backward."""
    threads, count = torch.get_num_threads(), 10**6
    torch.set_num_threads(1)
    samples, _, *extent = SHAPES[0]
    shapes = [SHAPES[0]] * 2 + [(samples, FILTERS, *extent), (1, FILTERS, *extent)]
    given = [
        torch.rand(s).requires_grad_() for s in shapes + [(FILTERS, 1, SIZE, SIZE)] * 2 + [()] * 2
    ]
    probes = [torch.rand(shapes[2]), torch.rand(shapes[0])]
    times = race(
        {
            "peak": functools.partial(_multiply_adds, np.zeros(64, np.float32), count),
            "ours": lambda: torch.autograd.grad(
                dual_step(*given, "zeros", False, False), given, probes
            ),
        }
    )
    torch.set_num_threads(threads)
    own = 10 * given[2].numel() * SIZE**2 / times["ours"] / 1e9
    peak = 10 * WIDTH * count / times["peak"] / 1e9
    yield "multiply-adds a nanosecond", f"{own:.0f}", f"the peak: {peak:.0f}", f"{own / peak:.0%}"
