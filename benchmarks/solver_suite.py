"""Problems as people have them, each for `solve`, for CVXPY, and for its usual specialist.

A builder takes a size, where 1 is the benchmark's and less is for tests, and a seed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import skimage
import torch
from scipy import ndimage, optimize, sparse
from sklearn import datasets, linear_model
from statsmodels import api as statsmodels
from torch import Tensor

import torchpds as pds
from torchpds import fields, linear, prox


class Case(NamedTuple):
    """`problem` and `program` take a parameter t, which is 1, and which gradients are taken in.

    `program` gives CVXPY's objective and constraints. x is judged after `offset` is taken off.
    """

    shape: tuple[int, ...]
    problem: Callable[[Any], pds.Problem]
    program: Callable[[Any, float], tuple[Any, list[Any]]]
    specialist: tuple[str, Callable[[], Any]] | None = None
    offset: float = 0.0

    def start(self) -> Tensor:
        return torch.zeros(1, *self.shape, dtype=torch.float64)

    def clarabel(self, t: float = 1.0, tol: float | None = 1e-12) -> Tensor:
        x = cp.Variable(self.shape)
        objective, constraints = self.program(x, t)
        options = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], tol) if tol else {}
        cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL, **options)
        return torch.tensor(x.value)

    def error(self, x: Any, exact: Tensor) -> float:
        x = torch.as_tensor(x).detach().reshape(self.shape) - self.offset
        return float((x - exact).norm() / exact.norm())

    def gradient_error(self, x: Tensor, t: Tensor) -> float:
        """Of the derivative in t, along the direction in which x moves."""
        slope = (self.clarabel(1.001) - self.clarabel(0.999)) / 0.002
        return abs(float(torch.autograd.grad(x[0], t, slope)[0] / slope.square().sum()) - 1)


def T(array: Any) -> Tensor:
    return torch.tensor(np.asarray(array, dtype=np.float64))


def diagonal(size: float, seed: int) -> Case:
    A, b = np.diag([1000.0, 1.0]), np.array([1000.0, 1.0])
    return Case(
        (2,),
        lambda t: pds.Problem(fields=[fields.LeastSquares(t * T(b), T(A))]),
        lambda x, t: (cp.sum_squares(A @ x - t * b), []),
        ("lstsq", lambda: np.linalg.lstsq(A, b)[0]),
    )


def _lasso(data: Any, share: float, resolvent: bool = False) -> Case:
    A, b = (values - values.mean(0) for values in data)
    weight = share * np.abs(A.T @ b).max()

    def problem(t: Any) -> pds.Problem:
        if resolvent:
            return pds.Problem([prox.LeastSquares(T(b), T(A)), prox.L1(t * weight)])
        return pds.Problem([prox.L1(t * weight)], [], [fields.LeastSquares(T(b), T(A))])

    lars = linear_model.LassoLars(weight / len(b), fit_intercept=False)
    return Case(
        A.shape[1:],
        problem,
        lambda x, t: (cp.sum_squares(A @ x - b) / 2 + t * weight * cp.norm1(x), []),
        ("LassoLars", lambda: lars.fit(A, b).coef_),
    )


def lasso_cancer(size: float, seed: int) -> Case:
    return _lasso(datasets.load_breast_cancer(return_X_y=True), 10.0 ** (seed - 6))


def lasso_cancer_by_resolvent(size: float, seed: int) -> Case:
    return _lasso(datasets.load_breast_cancer(return_X_y=True), 10.0 ** (seed - 6), True)


def lasso_diabetes(size: float, seed: int) -> Case:
    return _lasso(datasets.load_diabetes(return_X_y=True, scaled=False), 10.0 ** (seed - 3))


def logistic_cancer(size: float, seed: int) -> Case:
    A, y = datasets.load_breast_cancer(return_X_y=True)
    A, weight = A - A.mean(0), 3.0**seed
    liblinear = linear_model.LogisticRegression(
        l1_ratio=1, C=1 / weight, solver="liblinear", fit_intercept=False, tol=1e-8, max_iter=10**4
    )
    return Case(
        (30,),
        lambda t: pds.Problem([prox.L1(t * weight)], [], [fields.Logistic(T(y), T(A))]),
        lambda x, t: (cp.sum(cp.logistic(A @ x)) - y @ A @ x + t * weight * cp.norm1(x), []),
        ("liblinear", lambda: liblinear.fit(A, y).coef_),
    )


def quantile_engel(size: float, seed: int) -> Case:
    table, level = statsmodels.datasets.engel.load_pandas().data, 0.9 - 0.2 * seed
    A, b = np.c_[np.ones(len(table)), table["income"]], table["foodexp"].to_numpy()
    return Case(
        (2,),
        lambda t: pds.Problem([], [(prox.Pinball(level, t * T(b)), linear.Matrix(T(A)))]),
        lambda x, t: (cp.sum(level * (t * b - A @ x) + cp.pos(A @ x - t * b)), []),
        ("QuantReg", lambda: statsmodels.QuantReg(b, A).fit(level).params),
    )


def deviations_with_tiny_ridge(size: float, seed: int) -> Case:
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(50, 5)), random.normal(size=50)
    ridge = fields.LeastSquares(0.0, weight=1e-6)
    return Case(
        (5,),
        lambda t: pds.Problem(
            [], [(prox.Shift(prox.L1(), t * T(b)), linear.Matrix(T(A)))], [ridge]
        ),
        lambda x, t: (cp.norm1(A @ x - t * b) + 5e-7 * cp.sum_squares(x), []),
    )


def _trend(b: Any, order: int, weight: float, offset: float = 0.0) -> Case:
    data = fields.LeastSquares(T(b) + offset)
    return Case(
        b.shape,
        lambda t: pds.Problem([], [(prox.L1(t * weight), linear.Difference(order))], [data]),
        lambda x, t: (cp.sum_squares(x - b) / 2 + t * weight * cp.norm1(cp.diff(x, order)), []),
        ("our exact prox", lambda: prox.TotalVariation(weight)(T(b) + offset))
        if order == 1
        else None,
        offset,
    )


def variation_with_offset(size: float, seed: int) -> Case:
    steps = np.repeat([0, 2, 0, -2], int(100 * size))
    return _trend(steps + 0.5 * np.random.default_rng(seed).normal(size=len(steps)), 1, 3.0, 1e5)


def _wave(size: float, seed: int) -> Any:
    time = np.linspace(0, 1, int(200 * size))
    return (
        np.sin(6 * time)
        + abs(time - 0.4)
        + 0.1 * np.random.default_rng(seed).normal(size=len(time))
    )


def trend_order_2(size: float, seed: int) -> Case:
    return _trend(_wave(size, seed), 2, 5 * size**2)


def trend_order_3(size: float, seed: int) -> Case:
    return _trend(_wave(size, seed), 3, 20 * size**3)


def fused_regression(size: float, seed: int) -> Case:
    random, n = np.random.default_rng(seed), 5 * int(20 * size)
    A = random.normal(size=(2 * n, n)) * 10 ** random.uniform(-1, 2, n)
    b = A @ np.repeat([0, 1, 0, -2, 0], n // 5) + random.normal(size=2 * n)
    data = fields.LeastSquares(T(b), T(A))
    return Case(
        (n,),
        lambda t: pds.Problem([prox.L1(2.0)], [(prox.L1(20 * t), linear.Difference())], [data]),
        lambda x, t: (cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x) + 20 * t * cp.tv(x), []),
    )


def _picture(size: float, seed: int, weight: float, blur: bool, known: float, noise: float) -> Case:
    random, n = np.random.default_rng(seed), int(48 * size)
    clean = skimage.transform.resize(skimage.data.camera(), (n, n))
    line = ndimage.convolve1d(np.eye(n), [0.25, 0.5, 0.25] if blur else [1], mode="wrap")
    mask = 1.0 * (random.random((n, n)) < known)
    b = line @ clean @ line.T + noise * random.normal(size=(n, n))
    kernel = T(np.outer([1, 2, 1], [1, 2, 1]) / 16)[None, None]
    operator = linear.Convolution(kernel, padding_mode="circular") if blur else None
    data = fields.LeastSquares(T(b), operator, T(mask))
    step = sparse.diags([np.append(-np.ones(n - 1), 0), np.ones(n - 1)], [0, 1])
    down, across = sparse.kron(step, sparse.eye(n)), sparse.kron(sparse.eye(n), step)
    blurring = sparse.kron(sparse.csr_matrix(line), sparse.csr_matrix(line))

    def program(x: Any, t: float) -> Any:
        x = cp.vec(x, order="C")
        variation = cp.sum(cp.norm(cp.vstack([down @ x, across @ x]), axis=0))
        misfit = cp.multiply(mask.ravel(), blurring @ x - b.ravel())
        return cp.sum_squares(misfit) / 2 + t * weight * variation, []

    def chambolle() -> Any:
        return skimage.restoration.denoise_tv_chambolle(b, weight, eps=1e-7, max_num_iter=10**4)

    return Case(
        (1, n, n),
        lambda t: pds.Problem([], [(prox.L21(t * weight, dim=-3), linear.Gradient())], [data]),
        program,
        ("scikit-image", chambolle) if known == 1 and not blur else None,
    )


def denoising(size: float, seed: int) -> Case:
    return _picture(size, seed, 0.1, False, 1, 0.1)


def deblurring(size: float, seed: int) -> Case:
    return _picture(size, seed, 0.005, True, 1, 0.02)


def inpainting(size: float, seed: int) -> Case:
    return _picture(size, seed, 0.02, False, 0.6, 0.02)


def basis_pursuit(size: float, seed: int) -> Case:
    random, n = np.random.default_rng(seed), int(200 * size)
    A = random.normal(size=(n // 2, n)) * 10 ** random.uniform(-2, 2, (n // 2, 1))
    b = A @ (random.normal(size=n) * (random.random(n) < 0.15))

    def highs() -> Any:
        parts = optimize.linprog(np.ones(2 * n), A_eq=np.c_[A, -A], b_eq=b).x
        return parts[:n] - parts[n:]

    return Case(
        (n,),
        lambda t: pds.Problem([prox.L1(), prox.Affine(T(A), t * T(b))]),
        lambda x, t: (cp.norm1(x), [A @ x == t * b]),
        ("HiGHS", highs),
    )


def portfolio(size: float, seed: int) -> Case:
    random, n = np.random.default_rng(seed), int(100 * size)
    days = random.normal(size=(500, 1)) + random.normal(size=(500, n))
    risk = days * random.uniform(0.003, 0.03, n) / 500**0.5
    gain = random.normal(3e-4, 2e-4, n)
    variance = fields.LeastSquares(0.0, T(risk), 5.0)
    return Case(
        (n,),
        lambda t: pds.Problem([prox.Linear(-t * T(gain)), prox.Simplex()], [], [variance]),
        lambda x, t: (1e3 * (2.5 * cp.sum_squares(risk @ x) - t * gain @ x), [x >= 0, sum(x) == 1]),
    )


def poisson_regression(size: float, seed: int) -> Case:
    random, m = np.random.default_rng(seed), int(500 * size)
    A = np.c_[np.ones(m), random.normal([40, 0, 5000], [12, 1, 1500], (m, 3))]
    y = random.poisson(np.exp(A @ [-1, 0.03, 0.4, 2e-4]))
    model = statsmodels.GLM(y, A, statsmodels.families.Poisson())
    return Case(
        (4,),
        lambda t: pds.Problem([], [(prox.Poisson(t * T(y), "log"), linear.Matrix(T(A)))]),
        lambda x, t: (cp.sum(cp.exp(A @ x)) - t * y @ A @ x, []),
        ("statsmodels' GLM", lambda: model.fit().params),
    )


SUITE: dict[str, Callable[[float, int], Case]] = {
    "least squares, diag(1000, 1)": diagonal,
    "lasso, breast cancer": lasso_cancer,
    "the same, by `prox.LeastSquares`": lasso_cancer_by_resolvent,
    "l1 logistic, breast cancer": logistic_cancer,
    "lasso, diabetes": lasso_diabetes,
    "0.9 quantile, Engel": quantile_engel,
    "least absolute deviations, ridge 1e-6": deviations_with_tiny_ridge,
    "Poisson regression": poisson_regression,
    "fused LASSO regression": fused_regression,
    "total variation, plus 1e5": variation_with_offset,
    "trend filter, order 2": trend_order_2,
    "trend filter, order 3": trend_order_3,
    "denoising": denoising,
    "deblurring": deblurring,
    "inpainting": inpainting,
    "basis pursuit": basis_pursuit,
    "portfolio": portfolio,
}
