"""`solve` with its defaults, beside Clarabel and each problem's usual specialist.

Errors are relative, from Clarabel at a tolerance of 1e-12; its time is at its own default, and
includes CVXPY's. The gradient's judge is a central difference of Clarabel's solutions.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from solver_suite import SUITE, Case

import torchpds as pds


def timed(job: Callable[[], Any]) -> tuple[Any, str]:
    began = time.perf_counter()
    return job(), f"{time.perf_counter() - began:.2g} s"


def row(case: Case) -> list[str]:
    exact, t = case.clarabel(), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    solution, seconds = timed(lambda: pds.solve(case.problem(t), case.start()))
    status = "" if solution.converged.all() else f" ({solution.status[0]})"
    cells = [f"{case.error(solution.x, exact):.0e}{status}", f"{solution.iterations:,}", seconds]
    cells += [
        f"{case.gradient_error(solution.x, t):.0e}",
        timed(lambda: case.clarabel(tol=None))[1],
    ]
    if case.specialist is None:
        return [*cells, ""]
    name, job = case.specialist
    job()
    x, seconds = timed(job)
    return [*cells, f"{name}: {case.error(x, exact):.0e}, {seconds}"]


def main() -> None:
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", category=UserWarning)  # Clarabel's, at so tight a tolerance
    print("| problem | error | iterations | time | gradient's error | Clarabel | specialist |")
    print("|---" * 7 + "|")
    row(next(iter(SUITE.values()))(1, 0))  # loads what the first call loads
    for name, build in SUITE.items():
        print(f"| {name} |", " | ".join(row(build(1, 0))), "|", flush=True)


if __name__ == "__main__":
    main()
