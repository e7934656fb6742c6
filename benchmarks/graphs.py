"""GraphDenoiser's iterations and time, and those of trend filtering. It prints two tables.

    python benchmarks/graphs.py

Minimisers come from CVXPY. The plain loop is Condat and Vũ's method, as one would write it.
"""

import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

import torchpds as pds
from torchpds import fields, linear, prox

MOST = 300  # iterations


def with_hubs(nodes: int, edges: int) -> Tensor:
    """One end of each edge follows a power law. Each pair is listed once."""
    chances = torch.arange(1.0, nodes + 1) ** -0.7
    ends = torch.stack([torch.multinomial(chances, edges, True), torch.randint(nodes, (edges,))])
    return ends[:, ends[0] != ends[1]].sort(0).values.unique(dim=1)


def minimiser(b: Tensor, L: sparse.csr_array, weight: float) -> Tensor:
    x = cp.Variable(b.shape)
    objective = cp.sum_squares(x - b.numpy()) / 2 + weight * cp.sum(cp.norm(L @ x, axis=1))
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    return torch.tensor(x.value)


def plain_loop(x: Tensor, ends: Tensor, weight: Tensor, iterations: int = 20) -> Tensor:
    i, j = ends
    eta = 1 / float(2 * ends.flatten().bincount().max()) ** 0.5
    gamma, u, s = 1 / (0.5 + 1 / eta), x, x.new_zeros(len(i), x.shape[1])
    for _ in range(iterations):
        force = (u - x).index_add(0, j, s).index_add(0, i, -s)
        u, before = u - gamma * force, u
        ahead = eta * (2 * u - before)
        s = s + ahead.index_select(0, j) - ahead.index_select(0, i)
        s = s * (weight / s.norm(dim=1, keepdim=True).clamp_min(weight))
    return u


def first_within(run: Callable[[int], Tensor], exact: Tensor, tolerance: float) -> str:
    close = (k for k in range(5, MOST + 1, 5) if (run(k) - exact).norm() < tolerance * exact.norm())
    return str(next(close, f"over {MOST}"))


def seconds(*jobs: Callable[[], object], repeats: int = 7) -> list[float]:
    """The median of each, taken in turns."""
    times = np.zeros((repeats + 1, len(jobs)))
    for k, (j, job) in ((k, pair) for k in range(repeats + 1) for pair in enumerate(jobs)):
        start = time.perf_counter()
        job()
        times[k, j] = time.perf_counter() - start
    return list(np.median(times[1:], 0))


@torch.no_grad()
def graph_iterations(channels: int, weight: float) -> None:
    ends = with_hubs(500, 2000)
    b = torch.randn(500, channels).double() + 2 * (torch.arange(500) // 100 % 2)[:, None]
    eye = sparse.eye_array(500, format="csr")
    exact = minimiser(b, eye[ends[1].numpy()] - eye[ends[0].numpy()], weight)
    ours = first_within(lambda k: pds.GraphDenoiser(weight, k)(b, ends), exact, 1e-3)
    plain = first_within(lambda k: plain_loop(b, ends, torch.tensor(weight), k), exact, 1e-3)
    print(f"| hubs, {channels} channels, weight {weight}: iterations to 1e-3 | {ours} | {plain} |")


def graph_time() -> None:
    ends, x = with_hubs(10_000, 50_000), torch.randn(10_000, 16, requires_grad=True)
    model, weight = pds.GraphDenoiser(0.5), torch.tensor(0.5, requires_grad=True)
    both_ways = torch.cat([ends, ends.flip(0)], 1)
    ours, plain = seconds(
        lambda: model(x, both_ways).square().sum().backward(),
        lambda: plain_loop(x, ends, weight).square().sum().backward(),
    )
    name = f"a training step on {torch.get_num_threads()} threads, ms"
    print(f"| {name} | {1e3 * ours:.0f} | {1e3 * plain:.0f} |")


def trend(points: int, weight: float) -> tuple[Tensor, Tensor, pds.Problem]:
    t = -torch.rand(points).double().log().cumsum(0)
    b = (2 * (t / 40 % 2 - 1).abs() + 0.3 * torch.randn_like(t))[None]
    bends = (prox.L1(weight), linear.Difference(2, times=t))
    return t, b, pds.Problem([], [bends], [fields.LeastSquares(b)])


@torch.no_grad()
def trend_iterations(weight: float) -> None:
    t, b, problem = trend(3000, weight)
    first, second = (
        sparse.eye_array(n - 1, n, k=1) - sparse.eye_array(n - 1, n) for n in (3000, 2999)
    )
    exact = minimiser(b.T, (second @ sparse.diags_array(1 / t.diff().numpy()) @ first), weight).T
    count = first_within(lambda k: pds.UnrolledPDS(iterations=k)(problem, b), exact, 2e-3)
    print(f"| 3,000 points, weight {weight}: iterations to 2e-3 | {count} |")


@torch.no_grad()
def trend_time() -> None:
    layer, cases = (
        pds.UnrolledPDS(iterations=100),
        [trend(n, 10.0) for n in (3000, 30_000, 300_000)],
    )
    times = seconds(*(lambda case=case: layer(case[2], case[1]) for case in cases), repeats=3)
    for (t, _, _), own in zip(cases, times):
        print(f"| {len(t):,} points at K = 100: µs a point | {1e6 * own / len(t):.1f} |")


if __name__ == "__main__":
    torch.manual_seed(0)
    print("| graphs | GraphDenoiser | plain loop |\n|---|---|---|")
    for channels, weight in [(1, 0.1), (1, 0.5), (1, 2.0), (8, 0.1), (8, 0.5), (8, 2.0)]:
        graph_iterations(channels, weight)
    for threads in (2, 1):
        torch.set_num_threads(threads)
        graph_time()
    print("\n| trend filtering | UnrolledPDS |\n|---|---|")
    for weight in (1.0, 10.0, 100.0):
        trend_iterations(weight)
    trend_time()
