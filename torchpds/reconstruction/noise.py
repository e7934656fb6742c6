"""The noise of a call that names none, and a map that misleads."""

import torch
from torch import Tensor

from .._support.checks import readable, warn
from .._support.tensors import tensor
from ..linear import Identity, Linear
from ..linear.physics import is_a
from ..noise import Photons
from ..noise.blocks import BLOCK
from ..noise.estimation import Model, kinds_in, white_noise
from .physics import noise_model
from .unknown import gives_images


def is_denoising(operator: Linear) -> bool:
    return isinstance(operator, Identity) or is_a(getattr(operator, "physics", None), "Denoising")


@torch.no_grad()
def warn_if_root_of(y: Tensor, noise: Tensor) -> None:
    """Only on the CPU, since a GPU would have to be waited for."""
    if noise.shape != y.shape or y.numel() < 64 or y.is_complex() or not (y.is_cpu and readable(y)):
        return
    pair = torch.stack([y.flatten(), noise.square().flatten()])
    if pair.corrcoef()[0, 1] > 0.999:
        warn(
            "noise is the root of the counts themselves, which trusts each low count too much, "
            "and darkens the result; give noise=torchpds.noise.Photons() instead."
        )


def noise_in(y: Tensor, operator: Linear, white: bool) -> list[tuple[Tensor | None, Model]]:
    """What a physics declares, or else an estimate: each kind, with the samples that have it.

    It is `white` if it must be, and where y cannot be read.
    """
    model = noise_model(operator)
    if is_a(model, "GaussianNoise"):
        return [(None, torch.as_tensor(model.sigma))]  # type: ignore[attr-defined]
    if is_a(model, "PoissonNoise", "PoissonGaussianNoise") and not white:
        gain = model.gain if getattr(model, "normalize", True) else 1.0  # type: ignore[attr-defined]
        return [(None, Photons(gain, read=getattr(model, "sigma", 0.0)))]
    large = y.ndim > 2 and min(y.shape[-2:]) >= BLOCK
    if not (large and gives_images(operator, torch.zeros_like(operator.adjoint(y)))):
        if is_a(model, "ZeroNoise"):  # the default, so it is believed only for want of an estimate
            return [(None, tensor(0.0, y))]
        raise ValueError(
            f"The noise can be estimated only if y holds images, blurred or not, of at least "
            f"{BLOCK} × {BLOCK} pixels; give noise=, its standard deviation in y's units."
        )
    blurred = not (operator.entrywise or is_denoising(operator))
    if white or not readable(y) or not y.numel():
        return [(None, white_noise(y, blurred))]
    return [*kinds_in(y, blurred)]
