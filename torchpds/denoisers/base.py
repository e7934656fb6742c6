"""What the denoisers share."""

from torch import Tensor

from .._support.checks import Scalar, count
from .._support.holder import Holder
from .._support.weights import Weight, learned_value
from ..core.schedule import Fractions
from ..kernels import operators
from ..kernels.autograd import eager_differentiable
from ..layer import UnrolledPDS


class Denoiser(Holder):
    """Base class of the denoisers. `layer` is None when a direct solver is used."""

    layer: UnrolledPDS | None

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self._iterations = count(iterations, "iterations")

    @property
    def iterations(self) -> int:
        """K. Set it lower to stop early, or higher to run on with the last steps."""
        return self._iterations if self.layer is None else self.layer.iterations

    @iterations.setter
    def iterations(self, value: int) -> None:
        self._iterations = count(value, "iterations")
        if self.layer is not None:
            self.layer.iterations = self._iterations

    def reset_parameters(self) -> None:
        """Return to the starting weights and steps, as is needed after `to_empty`."""
        for module in self.modules():
            if module is not self and callable(reset := getattr(module, "reset_parameters", None)):
                reset()

    def starting_fractions(self, iterations: int) -> list[Fractions]:
        """The steps before training: one row, or one for each iteration."""
        raise NotImplementedError


def built_iterations(denoiser: Denoiser) -> dict[str, int]:
    """The K that gives the parameters their shape."""
    layer = denoiser.layer
    return {
        "iterations": layer.depth
        if layer and (layer.per_iteration or layer.balance)
        else denoiser.iterations
    }


def weight_for(own: Weight, override: Scalar | None, like: Tensor, backend: str) -> Scalar:
    """The module's weight, by a kernel if it is one learned number, or what a call gives."""
    single = override is None and own.learn and not own.origin.ndim and like.ndim > 1
    if (
        single
        and backend != "torch"
        and all(operators.takes_as_it_is(value, like) for value in (own.raw, own.scale))
    ):
        return _learned(own.raw, own.scale, backend)
    return own.unless_overridden(override, like.dtype)


_learned = eager_differentiable(
    operators.weight,
    operators.weight_backward,
    lambda raw, scale, _: learned_value(raw, scale)[None],
)
