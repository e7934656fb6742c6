"""Sums of many resolvents on each graph, beside a tuned consensus ADMM. It prints a table.

    python benchmarks/many_terms.py

Errors are relative to the limit, over 64 fresh instances. ADMM takes the best of 21 steps and two
relaxations on those very instances. Layers train on others, for 150 steps.
"""

import itertools
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torchpds as pds
from torchpds import fields, prox, schemes

K, SIZE, TOLERANCE, MOST = 10, 10, 1e-3, 400
Instance = tuple[pds.Problem, Tensor]


def median(terms: int, batch: int) -> Instance:
    points = torch.randn(terms, batch, SIZE)
    return pds.Problem([prox.Shift(prox.L2Norm(), p) for p in points]), 0 * points[0]


def balls(terms: int, batch: int) -> Instance:
    centres, y = torch.randn(terms, batch, SIZE), 3 * torch.randn(batch, SIZE)
    sets = [prox.Shift(prox.L2Ball(c.norm(dim=1, keepdim=True) + 0.3), c) for c in centres]
    return pds.Problem(sets, [], [fields.LeastSquares(y)]), y


def admm(instance: Instance, iterations: int, step: float, relaxation: float) -> Tensor:
    """The data term, if there is one, joins the averaging."""
    (problem, x), n = instance, len(instance[0].resolvents)
    y, pull, duals = x, len(problem.fields) * step / n, x.new_zeros(n, *x.shape)
    for _ in range(iterations):
        copies = torch.stack([A(x - u, step) for A, u in zip(problem.resolvents, duals)])
        duals = duals + torch.lerp(x, copies, relaxation)
        x = (duals.mean(0) + pull * y) / (1 + pull)
        duals = duals - x
    return x


@torch.no_grad()
def limit(instance: Instance) -> Tensor:
    return pds.UnrolledPDS(iterations=600)(*instance)


def error(x: Tensor, exact: Tensor) -> Tensor:
    return (x - exact).norm() / exact.norm()


def trained(scheme: pds.Scheme | None, pool: list[tuple[Instance, Tensor]]) -> pds.UnrolledPDS:
    layer = pds.UnrolledPDS(scheme, K, per_iteration=True, balance=True)
    optimiser = torch.optim.Adam(layer.parameters(), 0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 150)
    for instance, exact in itertools.islice(itertools.cycle(pool), 150):
        optimiser.zero_grad()
        error(layer(*instance), exact).log().backward()
        torch.nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return layer


@torch.no_grad()
def arrival(run: Callable[[int], Tensor], exact: Tensor) -> tuple[float, float]:
    """The iterations and the milliseconds to the tolerance."""
    count = 5
    while count <= MOST:
        start = time.perf_counter()
        if error(run(count), exact) < TOLERANCE:
            return count, 1e3 * (time.perf_counter() - start)
        count = max(count + 1, round(1.15 * count))
    return torch.inf, torch.inf


def compare(draw: Callable[[int, int], Instance], terms: int) -> None:
    test, pool = draw(terms, 64), [draw(terms, 64) for _ in range(4)]
    exact, examples = limit(test), [(each, limit(each)) for each in pool]
    graphs = {"default": None, "star": schemes.star(terms), "sequential": schemes.sequential(terms)}
    for name, scheme in graphs.items():

        def run(count: int, scheme: pds.Scheme | None = scheme) -> Tensor:
            return pds.UnrolledPDS(scheme, count, balance=True)(*test).detach()

        learned, (count, ms) = trained(scheme, examples)(*test).detach(), arrival(run, exact)
        cells = f"{error(run(K), exact):.0e} | {error(learned, exact):.0e} | {count} | {ms:.0f}"
        print(f"| {draw.__name__}, {terms} terms | {name} | {cells} |", flush=True)
    settings = list(itertools.product((2.0 ** torch.arange(-5, 5.5, 0.5)).tolist(), (1.0, 1.6)))
    early = min(error(admm(test, K, *each), exact) for each in settings)
    settings.sort(key=lambda each: float(error(admm(test, 4 * K, *each), exact)))
    count, ms = min(arrival(lambda k, s=s: admm(test, k, *s), exact) for s in settings[:4])  # type: ignore[misc]
    print(f"| | tuned ADMM | {early:.0e} | | {count} | {ms:.0f} |", flush=True)


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    print(f"| problem | method | error at K = {K} | trained | iterations to 1e-3 | ms |")
    print("|---" * 6 + "|")
    compare(median, 10)
    compare(balls, 12)
