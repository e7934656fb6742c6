"""Noise that is not white and Gaussian, for `Reconstructor`'s `noise=`, and how to estimate it."""

from .estimation import estimate
from .models import Correlated, Photons

__all__ = ["Correlated", "Photons", "estimate"]
