"""Small programs as their users would write them, and the same in a form that any ADMM takes.

That form is ½xᵀPx − qᵀx + Σᵢ φᵢ((Cx)ᵢ). Each φᵢ is zero from `lower` to `upper`, and rises with the
slope `below` on the left and `above` on the right. With infinite slopes it is a constraint.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import torch
from torch import Tensor

import torchpds as pds
from torchpds import fields, linear, prox

INF = math.inf
Scalar = float | Tensor


class Rows(NamedTuple):
    C: Tensor
    lower: Scalar
    upper: Scalar
    below: Scalar = INF
    above: Scalar = INF


class Program(NamedTuple):
    problem: pds.Problem
    x0: Tensor
    P: Tensor
    q: Tensor
    blocks: list[Rows]

    def rows(self) -> list[Tensor]:
        """C, lower, upper, below and above, for all blocks together."""
        columns = [[v * torch.ones(len(C)) for v in rest] for C, *rest in self.blocks]
        return [torch.cat([block.C for block in self.blocks]), *map(torch.cat, zip(*columns))]

    def minimiser(self) -> Tensor:
        x, (C, lower, upper, below, above) = cp.Variable(len(self.q)), self.rows()
        cost, limits = cp.quad_form(x, cp.psd_wrap(self.P.numpy())) / 2 - self.q.numpy() @ x, []
        for sign, bound, slope in [(-1, lower, below), (1, upper, above)]:
            for hard in (True, False):
                at = bound.isfinite() & (slope.isinf() == hard) & (slope > 0)
                if at.any():
                    unit = C[at].norm(dim=1)
                    excess = sign * (
                        (C[at] / unit[:, None]).numpy() @ x - (bound[at] / unit).numpy()
                    )
                    limits += [excess <= 0] * hard
                    cost += 0 if hard else (slope[at] * unit).numpy() @ cp.pos(excess)
        for tolerance in (1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8):  # the tightest that it can reach
            tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tolerance)
            problem = cp.Problem(cp.Minimize(cost), limits)
            with contextlib.suppress(cp.SolverError):
                problem.solve("CLARABEL", **tight)
            if problem.status == cp.OPTIMAL:
                return torch.tensor(x.value)
        raise RuntimeError("Clarabel did not solve this program.")


def units(count: int, decades: float) -> Tensor:
    return 10 ** (decades * (torch.rand(count) - 0.5))


def polyhedron() -> Program:
    scale, y = units(30, 3), 3 * torch.randn(50)
    C, d = scale[:, None] * torch.randn(30, 50), scale * torch.rand(30)
    limits = prox.Box(upper=d), linear.Matrix(C)
    problem = pds.Problem([], [limits], [fields.LeastSquares(y)])
    return Program(problem, y[None], torch.eye(50), y, [Rows(C, -INF, d)])


def control_problem(size: int) -> tuple[pds.Problem, Tensor, Tensor, Tensor, Tensor]:
    """A double integrator under bounds on its force and its speed, from random states."""
    V = 0.1 * torch.ones(20, 20).tril()
    G = torch.cat([0.1 * (V.cumsum(0) - V / 2), V, 0.1 * torch.eye(20)])
    p, v = 3 * torch.randn(size, 1), 0.4 * torch.randn(size, 1).clamp(-2, 2)
    drift = [p + 0.1 * v * torch.arange(1, 21), v.expand(-1, 20), torch.zeros(size, 20)]
    target, speeds = -torch.cat(drift, 1), (prox.Box(-1 - v, 1 - v), linear.Matrix(V))
    problem = pds.Problem([prox.Box(-2.0, 2.0)], [speeds], [fields.LeastSquares(target, G)])
    return problem, V, G, v, target


def control() -> Program:
    problem, V, G, (v,), (target,) = control_problem(1)
    blocks = [Rows(torch.eye(20), -2, 2), Rows(V, -1 - v, 1 - v)]
    return Program(problem, torch.zeros(1, 20), G.T @ G, G.T @ target, blocks)


def trend() -> Program:
    """ℓ₁ trend filtering at uneven times."""
    gaps = 0.01 - torch.rand(199).log()
    t = torch.nn.functional.pad(gaps.cumsum(0), (1, 0))
    b = 2 * (t / 40 % 2 - 1).abs() + 0.3 * torch.randn(200)
    bends = linear.Difference() @ linear.Diagonal(1 / gaps) @ linear.Difference()
    problem = pds.Problem([], [(prox.L1(10.0), bends)], [fields.LeastSquares(b)])
    C = (torch.eye(200).diff(dim=0) / gaps[:, None]).diff(dim=0)
    return Program(problem, b[None], torch.eye(200), b, [Rows(C, 0, 0, 10, 10)])


def lasso() -> Program:
    scale = units(40, 3)
    A = torch.randn(80, 40) * scale
    b = A @ (torch.randn(40) * (torch.rand(40) < 0.3) / scale) + 0.3 * torch.randn(80)
    problem = pds.Problem([prox.L1(2.0)], [], [fields.LeastSquares(b, A)])
    return Program(problem, torch.zeros(1, 40), A.T @ A, A.T @ b, [Rows(torch.eye(40), 0, 0, 2, 2)])


def median() -> Program:
    """Median regression, with features in their own units."""
    scale = units(10, 2)
    A = (torch.randn(120, 10) + 1) * scale
    b = A @ (torch.randn(10) / scale) + torch.randn(120) / torch.rand(120).sqrt()
    problem = pds.Problem([], [(prox.Pinball(0.5, b), linear.Matrix(A))])
    zero = torch.zeros(10)
    return Program(problem, zero[None], zero.diag(), zero, [Rows(A, b, b, 0.5, 0.5)])


def portfolio() -> Program:
    F = torch.cat([0.1 * torch.randn(5, 40), (0.05 + 0.2 * torch.rand(40)).diag()])
    gains, ones = 0.03 * torch.randn(40), torch.ones(1, 40)
    terms = [prox.Linear(-gains), prox.Box(0.0, 0.2)]
    budget = prox.Box(1.0, 1.0), linear.Matrix(ones)
    problem = pds.Problem(terms, [budget], [fields.LeastSquares(0.0, F)])
    blocks = [Rows(torch.eye(40), 0, 0.2), Rows(ones, 1, 1)]
    return Program(problem, ones / 40, F.T @ F, gains, blocks)


def support_vectors() -> Program:
    """A support vector machine, whose last unknown is a free bias."""
    X = torch.randn(100, 12) * units(12, 2)
    labels = (X @ (torch.randn(12) / X.std(0)) + torch.randn(100)).sign()
    A, weight = (
        labels[:, None] * torch.cat([X, torch.ones(100, 1)], 1),
        (torch.arange(13) < 12) * 1.0,
    )
    problem = pds.Problem([prox.SquaredL2(weight)], [(prox.Hinge(), linear.Matrix(A))])
    return Program(problem, torch.zeros(1, 13), weight.diag(), 0 * weight, [Rows(A, 1, INF, 1, 0)])


def linear_program() -> Program:
    rows, columns = units(20, 2), units(30, 2)
    A, b = rows[:, None] * torch.rand(20, 30) * columns, 10 * rows * (1 + torch.rand(20))
    gains = (0.5 + torch.rand(30)) * columns
    limits = prox.Box(upper=b), linear.Matrix(A)
    problem = pds.Problem([prox.Linear(-gains), prox.Nonnegative()], [limits])
    blocks = [Rows(torch.eye(30), 0, INF), Rows(A, -INF, b)]
    return Program(problem, torch.zeros(1, 30), torch.zeros(30, 30), gains, blocks)


def quadratic_program() -> Program:
    """With equations and inequalities, as in OptNet."""
    F, A, C = torch.randn(60, 50), torch.randn(20, 50), torch.randn(30, 50)
    inside, target = torch.randn(50), 5 * torch.randn(60)
    b, d = A @ inside, C @ inside + torch.rand(30)
    limits = prox.Box(upper=d), linear.Matrix(C)
    problem = pds.Problem([prox.Affine(A, b)], [limits], [fields.LeastSquares(target, F)])
    blocks = [Rows(A, b, b), Rows(C, -INF, d)]
    return Program(problem, torch.zeros(1, 50), F.T @ F, F.T @ target, blocks)


def isotonic() -> Program:
    """Isotonic regression, with a weight for each point."""
    y, weight = torch.linspace(0, 3, 150).square() + torch.randn(150), units(150, 3)
    rising = prox.Nonnegative(), linear.Difference()
    problem = pds.Problem([], [rising], [fields.LeastSquares(y, weight=weight)])
    blocks = [Rows(torch.eye(150).diff(dim=0), 0, INF)]
    return Program(problem, y[None], weight.diag(), weight * y, blocks)


def gaps() -> Program:
    """A piecewise constant series, of which a third is missing."""
    b = torch.randn(6).repeat_interleave(25) + 0.3 * torch.randn(150)
    weight, D = (torch.rand(150) < 0.67) * 1.0, torch.eye(150).diff(dim=0)
    terms = [(prox.L1(1.0), linear.Difference()), (prox.SquaredL2(0.5), linear.Difference())]
    problem = pds.Problem([], terms, [fields.LeastSquares(b, weight=weight)])
    P = weight.diag() + 0.5 * D.T @ D
    return Program(problem, (weight * b)[None], P, weight * b, [Rows(D, 0, 0, 1, 1)])


def basis_pursuit() -> Program:
    A = torch.randn(30, 80) * units(30, 2)[:, None]
    b = A @ (torch.randn(80) * (torch.arange(80) < 7))
    problem, zero = pds.Problem([prox.L1(), prox.Affine(A, b)]), torch.zeros(80)
    blocks = [Rows(torch.eye(80), 0, 0, 1, 1), Rows(A, b, b)]
    return Program(problem, zero[None], zero.diag(), zero, blocks)


KINDS: dict[str, Callable[[], Program]] = {
    "projection on a polyhedron": polyhedron,
    "a double integrator under bounds": control,
    "trend filtering at uneven times": trend,
    "LASSO, columns in other units": lasso,
    "median regression": median,
    "a portfolio": portfolio,
    "a support vector machine": support_vectors,
    "a linear program": linear_program,
    "a quadratic program": quadratic_program,
    "weighted isotonic regression": isotonic,
    "a series with gaps": gaps,
    "basis pursuit": basis_pursuit,
}


def settled_after(errors: Tensor, tolerance: float) -> Tensor:
    """The iterations, along axis 0, after which the errors stay within the tolerance."""
    beyond = ~(errors <= tolerance)
    return 1 + beyond.flip(0).cummax(0).values.sum(0)


def admm_errors(program: Program, exact: Tensor, iterations: int) -> Tensor:
    """Of an ADMM with unit rows, over-relaxed by 1.6, for 25 steps from 1e-4 to 1e4."""
    C, lower, upper, below, above = program.rows()
    unit, rho = C.norm(dim=1), torch.logspace(-4, 4, 25)[:, None]
    C, lower, upper = C / unit[:, None], lower / unit, upper / unit
    inverse = torch.linalg.inv(program.P + rho[..., None] * (C.T @ C))
    z, u, errors = (program.x0 @ C.T).expand(25, -1), 0.0, []
    for _ in range(iterations):
        x = (inverse @ (rho * (z - u) @ C + program.q)[..., None])[..., 0]
        v = 1.6 * x @ C.T - 0.6 * z + u
        u = (v - v.clamp(lower, upper)).clamp(-below * unit / rho, above * unit / rho)
        z = v - u
        errors.append((x - exact).norm(dim=1) / exact.norm())
    return torch.stack(errors)
