"""What the training loop can learn."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ..denoisers import FusedLassoDenoiser
from .board import log_signals
from .signals import simulate

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

BATCH, HELD_OUT, WINDOW = 32, 256, 990


class Task(nn.Module):
    """A model and its data. Calling it gives the loss of one step.

    A batch depends only on the seed and the step, so a resumed run sees what an unbroken one
    would. `share` is the part of the batch that this process takes.
    """

    metric: str
    score_tag = "loss/held_out"
    steps = 400
    learning_rate = 0.1
    checkpoint_every = 50
    model: Any

    def forward(self, step: int, share: slice) -> Tensor:
        raise NotImplementedError

    def optimiser(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))

    def score(self) -> float:
        """The metric on held-out data."""
        raise NotImplementedError

    def curves(self) -> dict[str, float]:
        """What to log at every checkpoint, by tag."""
        return {self.score_tag: self.score()}

    def log(self, writer: "SummaryWriter", step: int) -> None:
        """Writes what costs more, at a few of the checkpoints. `watch` shows the layer."""

    def example(self) -> Tensor | None:
        """An input to draw the model's graph with, if it has one graph."""
        return None

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device


class Simulated(Task):
    """Learn to return the clean signal of simulated profiles."""

    metric = "mean squared error"

    def __init__(self, model: FusedLassoDenoiser, seed: int) -> None:
        super().__init__()
        self.model, self.seed = model, seed

    def draw(self, size: int, *key: int) -> Sequence[Tensor]:
        return simulate(size, WINDOW, (self.seed, *key))

    def losses(self, *batch: Tensor) -> Tensor:
        return (self.model(batch[0]) - batch[1]).square().mean(1)

    def forward(self, step: int, share: slice) -> Tensor:
        batch = [part[share].to(self.device) for part in self.draw(BATCH, 1, step)]
        return self.losses(*batch).sum() / BATCH

    def score(self) -> float:
        return self.losses(*(part.to(self.device) for part in self.draw(HELD_OUT, 2))).mean().item()

    def example(self) -> Tensor:
        return simulate(1, WINDOW)[0].to(self.device)

    def log(self, writer: "SummaryWriter", step: int) -> None:
        noisy, clean = simulate(1, WINDOW, (self.seed, 3))
        with torch.no_grad():
            fitted = self.model(noisy.to(self.device))
        log_signals(writer, step, noisy=noisy, clean=clean, fitted=fitted)


class Solve(Simulated):
    """Learn steps that come close to the exact minimiser, for fixed penalties."""

    metric = "relative error"
    steps = 800

    def losses(self, *batch: Tensor) -> Tensor:
        return _relative_error(self.model, batch[0])


def _relative_error(model: FusedLassoDenoiser, noisy: Tensor, **given: Tensor) -> Tensor:
    solver = FusedLassoDenoiser(model.mu, model.nu, learn_penalties=False, resolvent="exact")
    exact = solver(noisy, **given)
    scale = torch.maximum(exact.norm(dim=1), 0.05 * noisy.norm(dim=1)).clamp_min(1e-12)
    return (model(noisy, **given) - exact).norm(dim=1) / scale


class Masked(Simulated):
    """Learn from unlabelled signals, by hiding a tenth of the points and predicting them.

    Another tenth is hidden throughout training, and gives the score.
    """

    metric = "mean squared error on masked probes"

    def __init__(
        self,
        model: FusedLassoDenoiser,
        seed: int,
        values: np.ndarray,
        weights: np.ndarray,
        offsets: np.ndarray,
    ) -> None:
        """Signal i is `values[offsets[i]:offsets[i + 1]]`."""
        super().__init__(model, seed)
        if len(values) < 20 or np.diff(offsets).max() < 3:
            raise ValueError("Training needs at least 20 probes, in runs of 3 or more; add data.")
        self.values, self.weights, self.offsets = values, weights, offsets
        self.held_out = np.random.default_rng((seed, 0)).permutation(len(values)) % 10 == 0

    def draw(self, size: int, *key: int) -> Sequence[Tensor]:
        """Windows of the signals, their lengths, and the weights to fit by and to score by."""
        random = np.random.default_rng((self.seed, *key))
        chain = np.searchsorted(self.offsets, random.integers(len(self.values), size=size), "right")
        first, stop = self.offsets[chain - 1], self.offsets[chain]
        lengths = np.minimum(stop - first, WINDOW)
        starts, span = random.integers(first, stop - lengths + 1), np.arange(lengths.max())
        index = np.minimum(starts[:, None] + span, len(self.values) - 1)
        weight, hidden = self.weights[index] * (span < lengths[:, None]), self.held_out[index]
        if key[0] == 1:
            weight, hidden = weight * ~hidden, random.random(index.shape) < 0.1
        parts = (self.values[index], weight * ~hidden, weight * hidden)
        return *(torch.tensor(part, dtype=torch.float32) for part in parts), torch.tensor(lengths)

    def losses(self, *batch: Tensor) -> Tensor:
        values, shown, hidden, lengths = batch
        errors = (self.model(values, lengths, shown) - values).square()
        return (hidden * errors).sum(1) / hidden.sum(1).clamp_min(1e-12)

    def log(self, writer: "SummaryWriter", step: int) -> None:
        values, _, _, lengths = self.draw(1, 3)
        noisy = values[:, : lengths[0]].to(self.device)
        with torch.no_grad():
            log_signals(writer, step, noisy=noisy, fitted=self.model(noisy))


class SolveOwn(Masked):
    """Like `Solve`, on a user's signals. The score's signals add the held-out tenth."""

    metric, steps = Solve.metric, Solve.steps

    def losses(self, *batch: Tensor) -> Tensor:
        values, shown, hidden, lengths = batch
        weight = shown + hidden
        return _relative_error(self.model, values * (weight > 0), lengths=lengths, weight=weight)
