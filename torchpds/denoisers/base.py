"""What the denoisers share."""

from typing import Any, NamedTuple

from torch import nn

from .._checks import count


class Fractions(NamedTuple):
    """Each step's share of its admissible range."""

    alpha: float = 0.3
    gamma: float = 0.2
    relaxation: float = 0.95
    eta: float = 0.95


class Denoiser(nn.Module):
    """A module round an `UnrolledPDS`, which one that solves exactly does without."""

    layer: Any
    _iterations: int  # where there is no layer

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

    def _starting_fractions(self, iterations: int) -> list[Fractions]:
        raise NotImplementedError

    def _choose_start(self, reset: bool = True) -> None:
        rows = self._starting_fractions(self.layer._depth)
        self.layer._starting = [self.layer._logits(*row) for row in rows]
        if reset:
            self.layer.reset_parameters()

    def _built_iterations(self) -> dict[str, int]:
        """The K that gives the parameters their shape."""
        varying = self.layer is not None and self.layer.per_iteration
        return {"iterations": self.layer._depth if varying else self.iterations}

    def _count(self, iterations: int | None) -> int:
        return count(self.iterations if iterations is None else iterations, "iterations")

    def __setstate__(self, state: dict[str, Any]) -> None:
        old, iterations = "_iterations" not in state, state.pop("iterations", None)
        super().__setstate__(state)
        if old:  # format 1
            self.iterations = iterations or self.layer.iterations
            if self.layer is not None:
                self._choose_start(reset=False)
