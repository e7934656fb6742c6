"""Training: simulated signals, and TensorBoard logging that any training loop can call."""

from .board import log_denoiser, log_steps
from .signals import simulate

__all__ = ["log_denoiser", "log_steps", "simulate"]
