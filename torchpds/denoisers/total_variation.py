"""The total variation denoiser for images."""

from typing import Any

from torch import Tensor, nn

from .. import fields, linear, prox, schemes
from .._checks import Scalar, broadcastable, keeping_dtype, tensor
from .._weights import Weight, zero_from
from ..layer import UnrolledPDS
from ..problem import Problem


class TotalVariationDenoiser(nn.Module):
    """K iterations towards argminₓ ½‖x − image‖² + Σ weight·‖∇x‖, for each channel on its own.

    Images are (batch, channels, height, width). ∇ takes forward differences, 0 at the far edges.

    Args:
        weight: a number, or a tensor that broadcasts to the images, such as one a pixel.
        isotropic: ‖∇x‖ is the Euclidean length at each pixel; otherwise the sum of magnitudes.
        learn_weight: learn the weight, starting from the given value.
        iterations, per_iteration, gradient: as for `UnrolledPDS`.
    """

    def __init__(
        self,
        weight: Scalar = 0.1,
        iterations: int = 30,
        isotropic: bool = True,
        per_iteration: bool = False,
        learn_weight: bool = True,
        gradient: str = "unrolled",
    ) -> None:
        super().__init__()
        self.strength, self.isotropic = Weight(weight, "weight", learn_weight), isotropic
        self.layer = UnrolledPDS(schemes.single(), iterations, per_iteration, gradient)
        self.layer.reset_parameters(alpha=0.05, gamma=0.08)

    @property
    def weight(self) -> Scalar:
        """The weight as it now stands."""
        return self.strength.current()

    def configuration(self) -> dict[str, Any]:
        """The arguments that rebuild this module."""
        names = ("iterations", "per_iteration", "gradient")
        options = {name: getattr(self.layer, name) for name in names}
        weight = {"weight": self.strength.initial(), "learn_weight": self.strength.learn}
        return options | weight | {"isotropic": self.isotropic}

    def forward(self, image: Tensor, weight: Scalar | None = None) -> Tensor:
        """Denoise the images, with `weight` instead of the module's own if it is given."""
        return keeping_dtype(self._denoise, image, "image", weight)

    def _denoise(self, image: Tensor, weight: Scalar | None) -> Tensor:
        if image.ndim != 4:
            raise ValueError(
                f"image must be (batch, channels, height, width), not {tuple(image.shape)}; "
                "add the missing axes with [None]."
            )
        weight = tensor(
            broadcastable(self.strength.unless_overridden(weight, image.dtype), "weight", image),
            image,
        )
        weight = weight.unsqueeze(-3) if weight.ndim > 2 else weight
        penalty = prox.L21(weight, dim=-3) if self.isotropic else prox.L1(weight)
        problem = Problem([], [(penalty, linear.Gradient())], [fields.LeastSquares(image)])
        return self.layer(problem, image) + zero_from(weight)  # which one iteration never reads

    def extra_repr(self) -> str:
        return f"isotropic={self.isotropic}"
