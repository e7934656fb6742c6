"""The layer with no scheme, beside a Chambolle–Pock that is tuned for each problem.

    python benchmarks/balancing.py [counts] [trained] [time] [denoiser]

It prints the tables of docs/balancing.md. None of these pictures chose the rule's constants.
"""

import argparse
import math
import statistics

import imaging_suite as suite
import torch
from imaging_suite import SUITE, Case, after, chambolle_pock, count_to, error, picture, tuned
from measure import race
from torch import Tensor

import torchpds as pds
from torchpds.core.placement import choose_placement, rearranged, scheme_for_rearranged

PICTURES = {32: "camera", 128: "astronaut"}
TRAINING, UNSEEN = ("coffee", "rocket", "chelsea"), ("camera", "astronaut")


def count(iterates: Tensor, exact: Tensor) -> float:
    return suite.iterations_to(iter(iterates), exact, len(iterates))


@torch.no_grad()
def counts() -> None:
    print(
        "| problem | size | ours | τ tuned | ratio | all steps tuned | ratio |\n" + "|---" * 7 + "|"
    )
    ratios: list[list[float]] = []
    for size, name in PICTURES.items():
        for kind, build in SUITE.items():
            torch.manual_seed(0)
            case = build(picture(name, size), 1.0)
            rough = pds.UnrolledPDS(iterations=1500)(*case)
            tunings = [tuned(case, count_to(case, rough), shares) for shares in (False, True)]
            exact = after(chambolle_pock(case, tunings[1]), 5000)
            ours = count(pds.UnrolledPDS(iterations=800).iterates(*case), exact)
            peers = [count_to(case, exact)(tuning, 2000) for tuning in tunings]
            ratios.append([ours / peer for peer in peers])
            cells = " | ".join(f"{peer:.0f} | {ours / peer:.2f}" for peer in peers)
            print(f"| {kind} | {size}² | {ours:.0f} | {cells} |", flush=True)
    means = [statistics.geometric_mean(column) for column in zip(*ratios)]
    print(f"| geometric mean | | | | {means[0]:.2f} | | {means[1]:.2f} |")


def patches(names: tuple[str, ...], number: int) -> Tensor:
    pictures, corners = [picture(name, 128) for name in names], torch.randint(97, (number, 2))
    crops = [
        pictures[i % len(names)][..., a : a + 32, b : b + 32] for i, (a, b) in enumerate(corners)
    ]
    return torch.cat(crops)


def solved(kind: str, names: tuple[str, ...], number: int) -> tuple[Case, Tensor]:
    case = SUITE[kind](patches(names, number), 1.0)
    with torch.no_grad():
        return case, pds.UnrolledPDS(iterations=1000)(*case)


def typical(x: Tensor, exact: Tensor) -> Tensor:
    return error(x, exact).log().mean().exp()


def trained(steps: int = 400) -> None:
    print("| family | untrained | trained | tuned, at 40 | tuned for 40 |\n" + "|---" * 5 + "|")
    for kind in ("deblurring", "tomography", "mri", "poisson"):
        torch.manual_seed(0)
        batches, (case, exact) = (
            [solved(kind, TRAINING, 6) for _ in range(6)],
            solved(kind, UNSEEN, 16),
        )
        layer = pds.UnrolledPDS(iterations=20, per_iteration=True).double()
        errors, optimiser = (
            [typical(layer(*case), exact).item()],
            torch.optim.Adam(layer.parameters(), 0.08),
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for step in range(steps):
            batch, target = batches[step % len(batches)]
            optimiser.zero_grad()
            typical(layer(*batch), target).log().backward()
            optimiser.step()
            schedule.step()
        errors += [typical(layer(*case), exact).item(), *errors_of_tuned(case, exact, 40)]
        print(f"| {kind} |", " | ".join(f"{value:.4f}" for value in errors), "|", flush=True)


@torch.no_grad()
def errors_of_tuned(case: Case, exact: Tensor, iterations: int) -> list[float]:
    """With the steps that reach 1e-3 soonest, and with those that are best at this very count."""

    def cost(tuning: suite.Tuning, _: float = math.inf) -> float:
        return typical(after(chambolle_pock(case, tuning), iterations), exact).item()

    def count(tuning: suite.Tuning, limit: float) -> float:
        errors = (typical(x, exact) for x in chambolle_pock(case, tuning))
        return suite.first_within(errors, limit)

    return [cost(tuned(case, goal)) for goal in (count, cost)]


@torch.no_grad()
def time() -> None:
    print("| problem | K = 20 | K = 100 |\n|---|---|---|")
    for kind in list(SUITE)[:8]:
        problem, x0 = SUITE[kind](picture("astronaut", 128), 1.0)
        x0 = x0.to(torch.complex64 if x0.is_complex() else torch.float32)
        for term in [*problem.resolvents, *problem.fields, *(B for B, _ in problem.composites)]:
            assert isinstance(term, torch.nn.Module)
            term.float()
        added = [added_time(Case(problem, x0), iterations) for iterations in (20, 100)]
        print(f"| {kind} | {added[0]:.0%} | {added[1]:.0%} |", flush=True)


def added_time(case: Case, iterations: int) -> float:
    """Beside the same terms on the same scheme, with constant steps."""
    problem = rearranged(case.problem, choose_placement(*case), case.x0)
    plain = pds.UnrolledPDS(scheme_for_rearranged(problem), iterations)
    balanced = pds.UnrolledPDS(iterations=iterations)
    times = race(
        {"plain": lambda: plain(problem, case.x0), "balanced": lambda: balanced(*case)}, 15
    )
    return times["balanced"] / times["plain"] - 1


@torch.no_grad()
def denoiser() -> None:
    print("| weight | default | `balance=True` |\n|---|---|---|")
    torch.manual_seed(0)
    image = picture("camera", 128)[:, :1]
    image = image + 0.1 * torch.randn_like(image)
    for weight in (0.1, 0.3, 1.0):
        exact = pds.TotalVariationDenoiser(weight, 200_000)(image)
        models = [pds.TotalVariationDenoiser(weight, 300, balance=each) for each in (False, True)]
        print(
            f"| {weight} |", " | ".join(f"{error(m(image), exact).item():.0e}" for m in models), "|"
        )


def main() -> None:
    tables = {table.__name__: table for table in (counts, trained, time, denoiser)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables))
    torch.set_num_threads(1)
    for name in parser.parse_args().tables:
        tables[name]()


if __name__ == "__main__":
    main()
