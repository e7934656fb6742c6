"""Resolvents. `X(...)(v, step)` is the resolvent of step·A at v, and `.value(x)` the penalty."""

from .base import Prox, Resolvent
from .calculus import Blocks, Conjugate, Scale, Shift
from .chain import FusedLasso, TotalVariation
from .elementwise import L1, ElasticNet, Hinge, Huber, SquaredL2
from .matrices import MonotoneLinear, Nuclear
from .norms import L21, L2Norm
from .sets import Affine, Box, HalfSpace, L1Ball, L2Ball, LinfBall, Nonnegative, Simplex

__all__ = [
    "L1", "L21", "Affine", "Blocks", "Box", "Conjugate", "ElasticNet", "FusedLasso", "HalfSpace",
    "Hinge", "Huber", "L1Ball", "L2Ball", "L2Norm", "LinfBall", "MonotoneLinear", "Nonnegative",
    "Nuclear", "Prox", "Resolvent", "Scale", "Shift", "Simplex", "SquaredL2", "TotalVariation",
]  # fmt: skip
