"""Resolvents. `X(...)(v, step)` is the resolvent of step·A at v, and `.value(x)` the penalty."""

from .affine import Affine
from .base import Ball, Prox, Resolvent, Units
from .calculus import Blocks, Conjugate, Scale, Shift
from .chain import FusedLasso, TotalVariation
from .elementwise import L1, ElasticNet, Hinge, Huber, Linear, SquaredL2
from .least_squares import LeastSquares
from .likelihoods import Pinball, Poisson
from .matrices import MonotoneLinear, Quadratic
from .norms import L21, L2Norm
from .nuclear import Nuclear
from .sets import Box, HalfSpace, L1Ball, L2Ball, LinfBall, Nonnegative, SecondOrderCone, Simplex
from .spline import Spline

__all__ = [
    "L1", "L21", "Affine", "Ball", "Blocks", "Box", "Conjugate", "ElasticNet", "FusedLasso",
    "HalfSpace", "Hinge", "Huber", "L1Ball", "L2Ball", "L2Norm", "LeastSquares", "Linear",
    "LinfBall", "MonotoneLinear", "Nonnegative", "Nuclear", "Pinball", "Poisson", "Prox",
    "Quadratic", "Resolvent", "Scale", "SecondOrderCone", "Shift", "Simplex", "Spline", "SquaredL2",
    "TotalVariation", "Units",
]  # fmt: skip
