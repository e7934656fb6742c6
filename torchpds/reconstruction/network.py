"""One small network that takes the operator and the noise as arguments."""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import cast

import torch
from torch import Tensor, nn

from .. import schemes, storage
from .._support.checks import Scalar, count, floating, refuse_onnx
from .._support.tensors import keeping_dtype, matched, per_sample, root
from .._support.weights import zero_from
from ..core.problem import Problem
from ..core.schedule import Fractions
from ..denoisers.base import Denoiser
from ..layer import UnrolledPDS
from ..linear.base import Linear, Operator
from ..noise import models
from ..noise.models import Correlated, Photons, mixed
from ..prox.lengths import sample_axes
from .arguments import Given, Noise, either, is_noise, understood
from .blurs import recognised
from .measurements import Measurements
from .noise import is_denoising
from .physics import as_channels, unstacked
from .progress import Meter
from .resolvents import Anchored, DataResolvent
from .screening import screened, warn_of_misfit
from .stages import Limit, Memory, Shared, Stage
from .start import Start, first_estimate
from .unknown import emptied, on_images, warn_if_slices_mix
from .whitening import Whitened, deviation_of, whitened

STAGE = 2  # iterations
LIMIT_STEPS = Fractions(alpha=0.02, gamma=0.05, relaxation=0.97, eta=0.98)
# Past K, the weight of a square that pulls towards the output at K, and makes the limit unique.
PULL = 0.5
# In a map of photons' variance: the fewest of them, and the share of the mean that is added.
DARKEST, EVEN = 0.1, 0.05
WEIGHTS = "reconstructor.pt"


class Reconstructor(Denoiser):
    """Recovers images x from y = A x + noise. Start from `Reconstructor.pretrained()`.

    Each stage weights the responses of 24 filters by what the latest iterate looks like, and runs
    two iterations of `UnrolledPDS` on ½‖A x − y‖²/noise² + Σ weight·|filters ⋆ x|. Further
    iterations converge to the minimiser of one more such problem, which also pulls towards the
    output at K.

    Args:
        stages: how many there are. K is one more than twice that.
    """

    layer: UnrolledPDS

    def __init__(self, stages: int = 10) -> None:
        # A penalty first shows in the next iteration's output, so the last stage has one more.
        iterations = STAGE * count(stages, "stages") + 1
        super().__init__(iterations)
        self.layer = UnrolledPDS(schemes.single(), iterations + 1, per_iteration=True)
        self.layer.iterations = iterations  # the row of steps after those is for running on
        self.shared, self.stages = Shared(), nn.ModuleList(Stage() for _ in range(stages))
        self.limit = Limit()
        self.layer.start_from(self.starting_fractions(iterations))

    @classmethod
    def pretrained(cls) -> "Reconstructor":
        """With the weights that ship in the package, on the CPU."""
        with resources.as_file(resources.files(__package__) / WEIGHTS) as path:
            saved = storage.read(path, "model")
        with torch.random.fork_rng(devices=[]):
            model = cls(**saved["config"])
        model.load_state_dict(saved["state_dict"])
        return model

    def starting_fractions(self, iterations: int) -> list[Fractions]:
        return [LIMIT_STEPS._replace(gamma=0.25)] * iterations + [LIMIT_STEPS]

    def configuration(self) -> dict[str, object]:
        """The arguments that rebuild this module."""
        return {"stages": len(self.stages)}

    def forward(
        self,
        y: Tensor,
        operator: Operator | Noise | None = None,
        noise: Noise | None = None,
        iterations: int | None = None,
        shape: Sequence[int] | None = None,
        *,
        physics: Operator | None = None,
        sigma: Scalar | None = None,
        progress: bool = True,
    ) -> Tensor:
        """The images, (batch, channels, height, width), real or complex, in y's precision.

        Args:
            operator: A, from `torchpds.linear`, or a deepinv physics. By default it denoises.
                A number in this place is the noise, as deepinv gives it to a denoiser, and so is
                a tensor of one for each sample, or a map with all of y's axes.
            noise: the standard deviation, in y's units: a number, one for each sample, or a tensor
                that broadcasts to y. Or `Photons` or `Correlated`, from `torchpds.noise`. By
                default it is that of a physics' noise model, or is estimated if y is an image.
            iterations: how many to run instead of K.
            shape: that of one image, if the operator takes it as a vector, as a matrix does. By
                default such an image is square, and grey or RGB.
            physics, sigma: deepinv's names for `operator` and `noise`.
            progress: whether a run that takes more than a few seconds shows a bar on stderr.
        """
        refuse_onnx("Reconstructor", "ONNX has no complex numbers for its Fourier transforms")
        operator = either(operator, physics, "operator", "physics")
        noise = either(noise, sigma, "noise", "sigma")
        if noise is None and is_noise(operator, y):
            operator, noise = None, cast(Scalar, operator)
        parts = unstacked(y, operator)
        first = floating(parts[0][0], "y", allow_complex=True)

        def reconstructed(_: Tensor) -> Tensor:
            given, *others = understood(parts, noise)
            x = self._for_any_noise(given, shape, iterations, progress)
            for other in others:
                members = per_sample(cast(Tensor, other.members), x)
                x = torch.where(members, self._for_any_noise(other, shape, iterations, progress), x)
            return as_channels(x) if given.paired else x

        return keeping_dtype(reconstructed, first, "y")

    def denoise(
        self, y: Tensor, noise: Noise | None = None, *, sigma: Scalar | None = None
    ) -> Tensor:
        """The model with no operator, in the form of a deepinv denoiser."""
        return self(y, None, noise, sigma=sigma)

    def _for_any_noise(
        self, given: Given, shape: Sequence[int] | None, iterations: int | None, progress: bool
    ) -> Tensor:
        """Photons may take two passes, as their variance is known only from a first image."""
        y, noise = given.y, given.noise
        A, like = on_images(given.operator, y, shape)
        A, one = recognised(A, like, y), y.real.new_ones([1] * y.ndim)
        warn_if_slices_mix(A, like)
        checked = given.members is None or bool(given.members.all())
        checked = checked and (iterations is None or iterations >= self.layer.iterations)
        run = functools.partial(self._reconstruct, A, like, progress)
        if not isinstance(noise, Photons):
            return run(y, noise, iterations, checked)
        if is_denoising(given.operator):
            stable = models.stabilised(noise, y)
            x = run(stable, one, iterations, checked)
            if models.are_faint(deviations := models.deviation_when_stabilised(x)):
                x = run(stable, deviations, iterations, False)
            return models.with_mean_of(y, noise, models.restored(noise, x), A)
        seen, axes = A(torch.ones_like(like)) != 0, sample_axes(y)
        total = (models.variance(noise, torch.where(seen, y, 0)) * seen).sum(axes, True)
        mean = total / seen.sum(axes, True).clamp_min(1)
        first = run(y, root(mean), None, False)
        deviations = root(models.variance(noise, A(first), DARKEST) + EVEN * mean)
        x = run(y, deviations, iterations, checked)
        return models.with_mean_of(y, noise, x, A)

    def _reconstruct(
        self,
        A: Linear,
        like: Tensor,
        progress: bool,
        y: Tensor,
        noise: Tensor | Correlated,
        iterations: int | None,
        checked: bool,
    ) -> Tensor:
        screen = screened(
            y, A, noise if isinstance(noise, Tensor) else deviation_of(noise, y), like
        )
        white = (
            Whitened(screen.y, A) if isinstance(noise, Tensor) else whitened(screen, A, noise, like)
        )
        meter = Meter(iterations or self.layer.iterations, progress)
        data = Measurements(
            white.y, white.operator, screen.noise, screen.level, white.premixed, meter
        )
        try:
            start = first_estimate(data)
            planes = self.layer(Problems(self, data, start), start.planes, iterations)
        finally:
            meter.close()
        if torch.is_grad_enabled():  # K iterations leave the limit unused
            planes = planes + sum(matched(zero_from(p), planes) for p in self.limit.parameters())
        x = restored(planes, data, start)
        x = emptied((mixed(x, transposed=True) if white.premixed else x) + screen.known, A, y)
        if checked:
            warn_of_misfit(x, A, y, screen)
        return x


class Problems(nn.Module):
    """What the layer solves at each iteration. It serves one run, as it carries the gates' memory.

    It is a module so that a checkpoint finds that memory, and puts it back.
    """

    def __init__(
        self, model: Reconstructor, data: Measurements, start: Start, pull: float = PULL
    ) -> None:
        super().__init__()
        self.model, self.colour, self.meter, self.pull = model, data.colour, data.meter, pull
        self.resolvent = DataResolvent(data, start)
        self.memory: Memory | Tensor = start.features(self.resolvent.trust)
        self.latest = Problem()

    def forward(self, t: int, x: Tensor) -> Problem:
        model = self.model
        self.meter.reached(t)
        if t % STAGE == 0 and t // STAGE < len(model.stages):
            penalty, filters, self.memory = model.stages[t // STAGE](
                x, model.shared, self.memory, self.colour
            )
            self.latest = Problem([self.resolvent], [(penalty, filters)])
        elif t == model.layer.depth - 1 and isinstance(self.memory, Memory):
            anchored = Anchored(self.resolvent, x, self.pull)
            self.latest = Problem([anchored], [model.limit(x, self.memory)])
        return self.latest


def restored(planes: Tensor, data: Measurements, start: Start) -> Tensor:
    """An iterate, as images in the user's units."""
    x = data.from_planes(planes * start.unit)
    return x * per_sample(data.scale, x)
