"""The trained network that ships, and its parts."""

from .network import Reconstructor

__all__ = ["Reconstructor"]
