"""Ready-made denoisers: tensor in, tensor out."""

from .filters import FilterDenoiser
from .fused_lasso import FusedLassoDenoiser
from .graph import GraphDenoiser
from .total_variation import TotalVariationDenoiser

__all__ = ["FilterDenoiser", "FusedLassoDenoiser", "GraphDenoiser", "TotalVariationDenoiser"]
