"""One small network for any linear operator, noise level and colour."""

from collections.abc import Callable
from importlib import resources

import torch
from torch import Tensor, nn

from .. import schemes, storage
from .._support.checks import Scalar, count, floating, nonnegative, refuse_onnx
from .._support.tensors import broadcastable, keeping_dtype, matched, per_sample, tensor
from .._support.weights import zero_from
from ..core.problem import Problem
from ..core.schedule import Fractions
from ..denoisers.base import Denoiser
from ..layer import UnrolledPDS
from ..linear import Identity, physics
from ..linear.base import Operator
from .measurements import Anchored, DataResolvent, Measurements
from .noise import noise_in
from .stages import Limit, Memory, Shared, Stage
from .start import Start, first_estimate

STAGE = 2  # iterations
LIMIT_STEPS = Fractions(alpha=0.02, gamma=0.05, relaxation=0.97, eta=0.98)
# Past K, the weight of a square that pulls towards the output at K, and makes the limit unique.
PULL = 0.5
WEIGHTS = "reconstructor.pt"


class Reconstructor(Denoiser):
    """Recovers images x from y = A x + Gaussian noise. Start from `Reconstructor.pretrained()`.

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
        operator: Operator | Scalar | None = None,
        noise: Scalar | None = None,
        iterations: int | None = None,
    ) -> Tensor:
        """The images, (batch, channels, height, width), real or complex, in y's precision.

        Args:
            operator: A, from `torchpds.linear`, or a deepinv physics. By default it denoises.
                A number or a tensor in this place is the noise, as deepinv gives it to a denoiser.
            noise: the standard deviation, in y's units: a number, one for each sample, or a tensor
                that broadcasts to y. By default it is that of a physics' noise model, or is
                estimated if y is an image, blurred or not.
            iterations: how many to run instead of K.
        """
        floating(y, "y", allow_complex=True)
        refuse_onnx("Reconstructor", "ONNX has no complex numbers for its Fourier transforms")
        if noise is None and isinstance(operator, float | int | Tensor) and _is_noise(operator):
            operator, noise = None, operator
        return keeping_dtype(self._reconstruct, y, "y", operator, noise, iterations)

    def denoise(self, y: Tensor, noise: Scalar | None = None) -> Tensor:
        """The model with no operator, in the form of a deepinv denoiser."""
        return self(y, None, noise)

    def _reconstruct(
        self, y: Tensor, operator: Operator | None, noise: Scalar | None, iterations: int | None
    ) -> Tensor:
        if y.ndim < (3 if operator is None else 2):
            raise ValueError(
                f"y must be a batch, such as (batch, channels, height, width), not shape "
                f"{tuple(y.shape)}; add the missing axes with [None]."
            )
        A = (
            Identity()
            if operator is None
            else physics.as_linear(physics.operator(operator, "operator"))
        )
        noise = _shaped(noise_in(y, A) if noise is None else noise, y)
        data = Measurements(y, A, noise)
        start = first_estimate(data)
        planes = self.layer(problems(self, data, start), start.planes, iterations)
        if torch.is_grad_enabled():  # K iterations leave the limit unused
            planes = planes + sum(matched(zero_from(p), planes) for p in self.limit.parameters())
        return restored(planes, data, start)


def problems(
    model: Reconstructor, data: Measurements, start: Start, pull: float = PULL
) -> Callable[[int, Tensor], Problem]:
    """What the layer solves. The function serves one run, as it carries the gates' memory."""
    resolvent = DataResolvent(data, start.unit, start.planes)
    memory: Memory | Tensor = start.features
    latest = Problem()

    def problem(t: int, x: Tensor) -> Problem:
        nonlocal memory, latest
        if t % STAGE == 0 and t // STAGE < len(model.stages):
            penalty, filters, memory = model.stages[t // STAGE](
                x, model.shared, memory, data.colour
            )
            latest = Problem([resolvent], [(penalty, filters)])
        elif t == model.layer.depth - 1 and isinstance(memory, Memory):
            anchored = Anchored(resolvent, x, pull)
            latest = Problem([anchored], [model.limit(x, memory)])
        return latest

    return problem


def restored(planes: Tensor, data: Measurements, start: Start) -> Tensor:
    """An iterate, as images in the user's units."""
    x = data.from_planes(planes * start.unit)
    return x * per_sample(data.scale, x)


def _is_noise(value: Scalar) -> bool:
    """One number, or one for each sample. Any other tensor may be meant as a mask or a kernel."""
    return not isinstance(value, Tensor) or all(size == 1 for size in value.shape[1:])


def _shaped(noise: Scalar, y: Tensor) -> Tensor:
    """With all of y's axes."""
    noise = tensor(nonnegative(noise, "noise"), y)
    if noise.ndim == 1 and noise.shape[0] == y.shape[0]:
        noise = per_sample(noise, y)
    broadcastable(noise, "noise", y)
    return noise[(None,) * (y.ndim - noise.ndim)]
