"""A small learned image denoiser, whose every iteration is admissible."""

import torch
from torch import Tensor, nn

from .. import fields, linear, prox, schemes
from .._support.checks import count, floating, nonnegative
from .._support.tensors import keeping_dtype
from ..core.plans import Problems
from ..core.problem import Problem
from ..core.schedule import Fractions
from ..layer import UnrolledPDS, iterations_to_run
from .base import Denoiser, built_iterations
from .local import FILTERS, Bank, LocalL1, convolved, local_energy, read_energy, write_weights

WIDTH = 24  # of the hidden layers that choose the weights
BORDER = 8  # pixels, mirrored round an image


class FilterDenoiser(Denoiser):
    """Removes Gaussian noise from images (batch, channels, height, width) in [0, 1], once trained.

    Iteration t takes a step on ½‖x − image‖² + Σ weight·|Lₜx|. Lₜ holds 24 learned 5 × 5 filters.
    The weight, one for each filter and pixel, is learned as a function of the local energy of the
    last iterate, so it can relax at edges and textures. Each channel is denoised on its own.

    Args:
        noise: the noise's standard deviation. The network works in units of it.
        iterations: K, at least 2.
    """

    layer: UnrolledPDS

    def __init__(self, noise: float = 25 / 255, iterations: int = 8) -> None:
        super().__init__(count(iterations, "iterations", 2))
        self.noise = float(nonnegative(noise, "noise"))
        if self.noise == 0:
            raise ValueError("noise must be positive; give its standard deviation, such as 25/255.")
        self.layer = UnrolledPDS(schemes.single(), iterations, per_iteration=True)
        self.banks = nn.ModuleList(_Bank() for _ in range(iterations))
        # A penalty first shows in the next iteration's output, so the last has none to learn.
        self.gates = nn.ModuleList(_Gate() for _ in range(iterations - 1))
        self.context = _Convolution(WIDTH, WIDTH, 3, padding=1)
        self.layer.start_from(self.starting_fractions(iterations))

    def starting_fractions(self, iterations: int) -> list[Fractions]:
        return [Fractions(alpha=0.05, gamma=0.02, relaxation=0.97, eta=0.98)]

    def configuration(self) -> dict[str, object]:
        """The arguments that rebuild this module."""
        return {"noise": self.noise, **built_iterations(self)}

    def forward(self, image: Tensor, iterations: int | None = None) -> Tensor:
        """The denoised images. Past K, `iterations` runs on with the last problem and steps."""
        if floating(image, "image", user=self).ndim != 4:
            raise ValueError(
                f"image must be (batch, channels, height, width), not {tuple(image.shape)}; add "
                "the missing axes with [None]."
            )
        return keeping_dtype(self._denoise, image, "image", iterations)

    def composite(self, t: int, x: Tensor) -> tuple[prox.L1, linear.Convolution]:
        """Iteration t's penalty and filters, for a problem of your own.

        x is the last iterate, (batch, 1, height, width), real or complex, in units of the noise.
        """
        penalty, filters = _coarse_composite(self, t, x)
        return prox.L1(penalty.weight(x)), filters

    def problems(self, b: Tensor) -> Problems:
        """What the layer solves, for an encoded image."""
        data = fields.LeastSquares(b)
        return lambda t, x: Problem([], [self.composite(t, x)], [data])

    def _denoise(self, image: Tensor, iterations: int | None) -> Tensor:
        x = self.without_border(_mirrored(image), iterations)
        return x[..., BORDER:-BORDER, BORDER:-BORDER]

    def without_border(self, image: Tensor, iterations: int | None = None) -> Tensor:
        """Like calling the module, but with no mirrored border, as training on patches needs."""
        b = self.encode(image)
        total = iterations_to_run(self.layer.iterations, iterations)
        x = self.layer(fast_problems(self, b, total), b, total)
        return (x * self.noise + 0.5).reshape(image.shape)

    def encode(self, image: Tensor) -> Tensor:
        """Each channel as a sample of its own, centred, and in units of the noise."""
        return (image.flatten(0, 1)[:, None] - 0.5) / self.noise

    def extra_repr(self) -> str:
        return f"noise={self.noise:.4g}"


def fast_problems(model: FilterDenoiser, b: Tensor, iterations: int | None = None) -> Problems:
    """`model.problems(b)`, with weights at half the resolution, unless a subclass changes them.

    If a run is known to end after these `iterations`, its last penalty would never show.
    """
    kind = type(model)
    if (
        kind.problems is not FilterDenoiser.problems
        or kind.composite is not FilterDenoiser.composite
    ):
        return model.problems(b)
    data = fields.LeastSquares(b)

    def problem(t: int, x: Tensor) -> Problem:
        if t + 1 == iterations:
            bank = model.banks[min(t, len(model.banks) - 1)]
            return Problem([], [(prox.L1(0.0), linear.Convolution(bank(x)))], [data])
        return Problem([], [_coarse_composite(model, t, x)], [data])

    return problem


def _coarse_composite(
    model: FilterDenoiser, t: int, x: Tensor
) -> tuple[LocalL1, linear.Convolution]:
    t = min(t, len(model.banks) - 1)
    filters = linear.Convolution(model.banks[t](x))
    gate = model.gates[min(t, len(model.gates) - 1)]
    return LocalL1(gate(local_energy(filters, x), model.context)), filters


class _Bank(Bank):
    def forward(self, like: Tensor) -> Tensor:
        return self.kernel(like)


class _Convolution(nn.Conv2d):
    """Works in the precision of its input, as the rest of the library does."""

    def forward(self, x: Tensor) -> Tensor:
        return convolved(self, x)


class _Gate(nn.Module):
    """From the energy of filter responses to their weights, at half the resolution."""

    def __init__(self) -> None:
        super().__init__()
        self.read, self.write = _Convolution(FILTERS, WIDTH, 1), _Convolution(WIDTH, FILTERS, 1)

    def forward(self, energy: Tensor, context: nn.Module) -> Tensor:
        logs = (energy + 0.01).log_()
        hidden = read_energy(self.read, logs).relu()
        return write_weights(self.write, hidden + context(hidden).relu_(), logs, -2.0)


def _mirrored(image: Tensor) -> Tensor:
    """With a border that repeats the image backwards, however small the image is."""
    for axis in (-2, -1):
        size = image.shape[axis]
        places = torch.arange(-BORDER, size + BORDER, device=image.device) % (2 * size)
        image = image.index_select(axis, torch.minimum(places, 2 * size - 1 - places))
    return image
