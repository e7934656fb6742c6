"""Ready-made denoisers: tensor in, tensor out."""

from .fused_lasso import FusedLassoDenoiser
from .total_variation import TotalVariationDenoiser

__all__ = ["FusedLassoDenoiser", "TotalVariationDenoiser"]
