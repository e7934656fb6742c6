"""Every public operator, for samples of shape (2, 6), each beside its formula in CVXPY."""

import cvxpy as cp
import numpy as np
import torch

from torchpds import fields, linear, prox

SHAPE = (2, 6)
_random = np.random.default_rng(0)
A, NORMAL, SQUARE = (_random.normal(size=size) for size in [(3, 6), SHAPE, (6, 6)])
LABELS = (_random.random((2, 3)) > 0.5) * 1.0
SKEW = SQUARE - SQUARE.T + A.T @ A
COUNTS = 1.0 + _random.poisson(2, SHAPE)
t = torch.tensor


def dot(array, x):
    return cp.sum(cp.multiply(array, x))


def tv(x):
    return cp.sum(cp.abs(cp.diff(x, axis=1)))


def l1(x):
    return cp.sum(cp.abs(x))


def halve(v, step):
    return v / (1 + step)


def smooth(x):
    return x.roll(1, -1) + 2 * x


def smooth_adjoint(y):
    return y.roll(-1, -1) + 2 * y


class Smoothing:
    A, A_adjoint = staticmethod(smooth), staticmethod(smooth_adjoint)


def with_channel(x):
    return x[:, None]


def without_channel(x):
    return x[:, 0]


def on_images(operator):
    return operator @ linear.Function(with_channel, SHAPE, 1.0, without_channel)


def softplus(x):
    return torch.nn.functional.softplus(x).flatten(1).sum(1)


# name: (the resolvent, for a weight w; its penalty, or a list of constraints)
RESOLVENTS = {
    "L1": (prox.L1, lambda x, w: w * l1(x)),
    "SquaredL2": (prox.SquaredL2, lambda x, w: w * cp.sum_squares(x) / 2),
    "L2Norm": (prox.L2Norm, lambda x, w: w * cp.norm(x, "fro")),
    "L21": (prox.L21, lambda x, w: w * cp.sum(cp.norm(x, axis=1))),
    "ElasticNet": (lambda w: prox.ElasticNet(w, 2.0), lambda x, w: w * l1(x) + cp.sum_squares(x)),
    "Huber": (lambda w: prox.Huber(w, 0.5), lambda x, w: w * cp.sum(cp.huber(x, 0.5)) / 2),
    "Hinge": (prox.Hinge, lambda x, w: w * cp.sum(cp.pos(1 - x))),
    "Nuclear": (prox.Nuclear, lambda x, w: w * cp.normNuc(x)),
    "TotalVariation": (prox.TotalVariation, lambda x, w: w * tv(x)),
    "FusedLasso": (lambda w: prox.FusedLasso(w, 0.2), lambda x, w: w * l1(x) + 0.2 * tv(x)),
    "Box": (lambda w: prox.Box(-0.3, w), lambda x, w: [x >= -0.3, x <= w]),
    "Nonnegative": (lambda w: prox.Nonnegative(), lambda x, w: [x >= 0]),
    "L1Ball": (prox.L1Ball, lambda x, w: [l1(x) <= w]),
    "L2Ball": (prox.L2Ball, lambda x, w: [cp.norm(x, "fro") <= w]),
    "LinfBall": (prox.LinfBall, lambda x, w: [cp.abs(x) <= w]),
    "Simplex": (prox.Simplex, lambda x, w: [x >= 0, cp.sum(x) == w]),
    "Simplex rows": (lambda w: prox.Simplex(w, dim=-1), lambda x, w: [x >= 0, cp.sum(x, 1) == w]),
    "L1Ball columns": (lambda w: prox.L1Ball(w, dim=1), lambda x, w: [cp.norm1(x, axis=0) <= w]),
    "L2Ball rows": (lambda w: prox.L2Ball(w, dim=2), lambda x, w: [cp.norm(x, axis=1) <= w]),
    "SecondOrderCone": (
        lambda w: prox.SecondOrderCone(),
        lambda x, w: [cp.norm(x[:, 1:], axis=1) <= x[:, 0]],
    ),
    "Quadratic": (
        lambda w: prox.Quadratic(w * t(SKEW), t(NORMAL)),
        lambda x, w: w * cp.sum_squares(x @ A.T) / 2 + dot(NORMAL, x),
    ),
    "HalfSpace": (
        lambda w: prox.HalfSpace(t(NORMAL), -9 * w),
        lambda x, w: [cp.sum(cp.multiply(NORMAL, x)) <= -9 * w],
    ),
    "Affine": (lambda w: prox.Affine(t(A), w), lambda x, w: [x @ A.T == w]),
    "Shift": (lambda w: prox.Shift(prox.L1(), w), lambda x, w: l1(x - w)),
    "Scale": (lambda w: prox.Scale(prox.L1(2.0), w), lambda x, w: 2 * w * l1(x)),
    "Conjugate": (lambda w: prox.Conjugate(prox.L1(w)), lambda x, w: [cp.abs(x) <= w]),
    "Blocks": (
        lambda w: prox.Blocks([prox.L1(w), prox.SquaredL2()], [2, 4]),
        lambda x, w: w * l1(x[:, :2]) + cp.sum_squares(x[:, 2:]) / 2,
    ),
    "Resolvent": (lambda w: prox.Resolvent(halve), lambda x, w: cp.sum_squares(x) / 2),
    "Linear": (lambda w: prox.Linear(w * t(NORMAL)), lambda x, w: w * dot(NORMAL, x)),
    "Pinball": (
        lambda w: prox.Pinball(0.9, t(NORMAL), w),
        lambda x, w: w * cp.sum(cp.maximum(0.9 * (NORMAL - x), -0.1 * (NORMAL - x))),
    ),
    "Poisson": (
        lambda w: prox.Poisson(t(COUNTS), weight=w),
        lambda x, w: w * (cp.sum(x) - dot(COUNTS, cp.log(x))),
    ),
    "Poisson log": (
        lambda w: prox.Poisson(t(COUNTS), "log", w),
        lambda x, w: w * (cp.sum(cp.exp(x)) - dot(COUNTS, x)),
    ),
    "LeastSquares": (
        lambda w: prox.LeastSquares(t(LABELS), w * t(A), w + t(LABELS)),
        lambda x, w: dot(w + LABELS, cp.square(w * x @ A.T - LABELS)) / 2,
    ),
    "LeastSquares diagonal": (
        lambda w: prox.LeastSquares(t(COUNTS), linear.Diagonal(t(NORMAL)), w),
        lambda x, w: w * cp.sum_squares(cp.multiply(NORMAL, x) - COUNTS) / 2,
    ),
    "LeastSquares iterated": (
        lambda w: prox.LeastSquares(1.0, linear.Difference(), w),
        lambda x, w: w * cp.sum_squares(cp.diff(x, axis=1) - 1) / 2,
    ),
    "LeastSquares counted": (
        lambda w: prox.LeastSquares(1.0, linear.Difference(), w, iterations=6),
        lambda x, w: w * cp.sum_squares(cp.diff(x, axis=1) - 1) / 2,
    ),
    "Spline": (lambda w: prox.Scale(prox.Spline(2), w), None),
    "MonotoneLinear": (lambda w: prox.MonotoneLinear(w * t(SKEW)), None),
}
# name: the operator, for a scale w
LINEAR = {
    "Identity": lambda w: linear.Identity(),
    "Diagonal": lambda w: linear.Diagonal(w * t(NORMAL)),
    "Matrix": lambda w: linear.Matrix(w * t(A)),
    "Matrix sparse": lambda w: linear.Matrix((w * t(A * (A > -0.5))).to_sparse()),
    "Difference": lambda w: linear.Difference(),
    "Difference third": lambda w: linear.Difference(3),
    "Difference times": lambda w: linear.Difference(
        2, times=w * t([0.0, 1, 1.5, 4, 4.2, 0]).double()
    ),
    "Gradient": lambda w: linear.Gradient(),
    "Incidence": lambda w: linear.Incidence([(0, 1), (1, 2), (0, 2), (2, 5)], 6),
    "Convolution": lambda w: linear.Convolution(w * t(A).reshape(3, 2, 3)),
    "Convolution even": lambda w: linear.Convolution(w * t(A[:2, :4])[None]),
    "Convolution circular": lambda w: linear.Convolution(
        w * t(A).reshape(3, 2, 3), False, "circular"
    ),
    "Convolution reflect": lambda w: linear.Convolution(w * t(A[:2, :4])[None], False, "reflect"),
    "Fourier": lambda w: linear.Fourier(1),
    "Fourier centred": lambda w: linear.Fourier(1, centred=True),
    "Function adjoint": lambda w: linear.Function(smooth, SHAPE, 3.0, smooth_adjoint),
    "Compose": lambda w: linear.Compose(linear.Difference(), linear.Matrix(w * t(A))),
    "Function": lambda w: linear.Function(smooth, SHAPE),
    **{
        f"Blur {boundary}{name}".removesuffix(
            " circular"
        ): lambda w, kernel=kernel, boundary=boundary: on_images(
            linear.Blur(w * t(kernel), boundary)
        )
        for name, kernel in [("", abs(A[:2, :3])), (" by FFT", abs(A[:2, :5]))]
        for boundary in ("circular", "zeros", "reflect", "replicate", "valid")
    },
    "Subsample": lambda w: linear.Subsample(2),
    "Select": lambda w: linear.Select(slice(1, 4), 6, -1),
    "Coils": lambda w: on_images(linear.Coils(w * t(SQUARE).reshape(3, *SHAPE))),
    "Wavelet": lambda w: linear.Wavelet("db2", 1),
    "Radon": lambda w: linear.Radon([0, 30, 100], 2) @ linear.Select(slice(1, 3), 6, -1),
    "Radon centred": lambda w: (
        linear.Radon([0, 30, 100], 2, 3, centre=0.7) @ linear.Select(slice(1, 3), 6, -1)
    ),
    "Physics": lambda w: linear.Physics(Smoothing()),
    "Stack": lambda w: linear.Stack([linear.Select(0, 2), w * linear.Select(1, 2)]),
    "Gradient spaced": lambda w: linear.Gradient(2, (0.5, 3.0)),
    "algebra": lambda w: 2 * linear.Matrix(w * t(A)).H @ linear.Matrix(t(A)) - linear.Identity(),
}
# name: (the field, for a weight w; the function whose gradient it is)
FIELDS = {
    "LeastSquares": (
        lambda w: fields.LeastSquares(t(LABELS), t(A), w),
        lambda x, w: w * cp.sum_squares(x @ A.T - LABELS) / 2,
    ),
    "Huber": (
        lambda w: fields.Huber(t(LABELS), t(A), w, 0.5),
        lambda x, w: w * cp.sum(cp.huber(x @ A.T - LABELS, 0.5)) / 2,
    ),
    "Logistic": (
        lambda w: fields.Logistic(t(LABELS), t(A), w),
        lambda x, w: w * cp.sum(cp.logistic(x @ A.T) - cp.multiply(LABELS, x @ A.T)),
    ),
    "Gradient": (lambda w: fields.Gradient(softplus, 0.25), lambda x, w: cp.sum(cp.logistic(x))),
    "Field": (lambda w: fields.Field(smooth, 3.0), None),
    "Bilinear": (lambda w: fields.Bilinear(w * t(A[:2, :4])), None),
}
