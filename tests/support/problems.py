"""Problems, schemes and judges that several test files use."""

import cvxpy as cp
import numpy as np
import torch

import torchpds as pds
from torchpds import fields, linear, prox, schemes

GRAPHS = {"complete": schemes.complete, "sequential": schemes.sequential, "star": schemes.star}
WEIGHTS = np.array([[0, 2, 1, 0.5], [2, 0, 3, 0], [1, 3, 0, 1], [0.5, 0, 1, 0]])
SCHEMES = {
    "complete": schemes.complete(4),
    "sequential": schemes.sequential(4, kappa=0.5),
    "star": schemes.star(4, kappa=2),
    "tree": schemes.tree([(0, 2), (1, 2), (2, 3)]),
    "ring": schemes.ring(4, 2, 3),
    "reflecting ring": schemes.ring(4, 2, 2, cocoercive=False),
    "graph": schemes.graph(WEIGHTS),
    "subgraph": schemes.graph(WEIGHTS, (WEIGHTS > 0.5) * 0.7),
    "single": schemes.single(),
    "no composites": schemes.ring(3, 0, 2),
    "no fields": schemes.ring(3, 2, 0),
}


def randn(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def rand(*shape):
    return torch.rand(*shape, dtype=torch.float64)


def close(actual, expected, tol=1e-10):
    torch.testing.assert_close(actual, expected, rtol=tol, atol=tol)


def relative_error(x, exact):
    return float((x.detach() - exact).norm() / exact.norm())


def full_problem(scheme, batch=2, size=5):
    """A random term in every place of the scheme, each with constants of its own."""
    return pds.Problem(
        [prox.Shift(prox.ElasticNet(0.1, 0.3), randn(batch, size)) for _ in range(scheme.nodes)],
        [(prox.L1(0.2), linear.Matrix(randn(3 + k % 2, size))) for k in range(scheme.composites)],
        [fields.LeastSquares(randn(batch, 4), randn(4, size)) for _ in range(scheme.fields)],
    )


def lasso_problem(b, mu=0.01, nu=5.0, agents=1, owner=None):
    """The paper's splitting of the fused LASSO."""
    owner = torch.arange(b.shape[-1]) % agents if owner is None else owner
    return pds.Problem(
        [prox.L1(mu / agents)] * agents,
        [(prox.L1(nu / agents), linear.Difference())] * agents,
        [fields.LeastSquares(b, weight=(owner == k).to(b.dtype)) for k in range(agents)],
    )


def minimise(objective, x, constraints=()):
    tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, **tight)
    return torch.tensor(x.value)


def cvxpy_lasso(b, mu, nu, weight=1.0):
    b, mu, nu, weight = (np.asarray(value) for value in (b, mu, nu, weight))
    x = cp.Variable(len(b))
    terms = [(weight / 2, cp.square(x - b)), (mu, cp.abs(x)), (nu, cp.abs(cp.diff(x)))]
    return minimise(sum(cp.sum(cp.multiply(*term)) for term in terms), x)


def scrambled(module, scale=1.0):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.add_(scale * torch.randn_like(parameter))
    return module
