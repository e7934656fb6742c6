"""Safeguarded Anderson acceleration of an averaged map, for each row on its own."""

import torch
from torch import Tensor

from .._support.tensors import in_float64
from .metric import length

MEMORY = 20


class Anderson:
    """Proposes where to apply the map next, from its last few results.

    A proposal whose move is longer than that of the last accepted point is dropped, with the
    history, for the plain step from that point. So accepted moves never grow.
    """

    def __init__(self, like: Tensor) -> None:
        batch, size = like.shape
        self.moves = like.new_zeros(batch, MEMORY, size)  # differences between successive moves
        self.images = like.new_zeros(batch, MEMORY, size)  # and between successive images
        self.gram = in_float64(like.new_zeros(batch, MEMORY, MEMORY), like)
        self.reach = in_float64(like.new_zeros(batch, MEMORY), like)
        self.move, self.image = torch.zeros_like(like), torch.zeros_like(like)
        self.best = like.new_full((batch, 1), torch.inf)
        self.plain = torch.ones_like(self.best, dtype=torch.bool)
        self.slot = 0

    def forget(self, samples: Tensor) -> None:
        """Start afresh in the rows of a boolean column, whose map has changed."""
        self.best = torch.where(samples, torch.inf, self.best)
        self.plain = self.plain | samples
        self._clear(samples)

    def _clear(self, samples: Tensor) -> None:
        if samples.any():
            for history in (self.moves, self.images, self.gram, self.reach):
                history[samples[:, 0].to(history.device)] = 0

    def propose(self, point: Tensor, image: Tensor) -> Tensor:
        move = image - point
        size = length(move)
        accepted = self.plain | (size <= self.best)
        change, slot = move - self.move, self.slot
        self.slot = (slot + 1) % MEMORY
        spread = length(change)
        usable = accepted & self.best.isfinite() & (spread > 0)
        self.moves[:, slot] = torch.where(usable, change / spread, 0)
        self.images[:, slot] = torch.where(usable, (image - self.image) / spread, 0)
        self._clear(~accepted)
        self.move = torch.where(accepted, move, self.move)
        self.image = torch.where(accepted, image, self.image)
        self.best, self.plain = torch.where(accepted, size, self.best), ~accepted

        products = in_float64(
            torch.stack([self.moves[:, slot], self.move], 1) @ self.moves.mT, move
        )
        self.gram[:, slot], self.gram[:, :, slot] = products[:, 0], products[:, 0]
        # Where moves barely change, as when the iterates drift, the ridge bounds the leap.
        self.reach[:, slot] = torch.linalg.vector_norm(self.images[:, slot], dim=1).square()
        ridge = torch.diag_embed(torch.finfo(point.dtype).eps * (self.reach + 100))
        mixture = torch.linalg.solve_ex(self.gram + ridge, products[:, 1]).result
        return self.image - (mixture.nan_to_num(0, 0, 0).to(point)[:, None] @ self.images)[:, 0]
