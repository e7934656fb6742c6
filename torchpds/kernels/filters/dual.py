"""A composite's share of Algorithm 1 in the filter kernel, as `core.iteration.Dual` asks.

Let B be the support function of a ball, and P the projection onto that. The updates of y and w, and
the next move of the anchor, then come to

    s ← s + λ(P(s + ηL·Hᵀx) − s) + ηL·move.

That is put off until the next iteration asks for L*s, and one pass then gives both. No array of
the dual's size is made but s itself.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.checks import Scalar
from ..._support.tensors import tensor
from .functions import dual_step


class Composite(NamedTuple):
    """A pair (B, L) as the kernel takes it. `images` and `duals` are shapes that it works in."""

    shape: tuple[int, ...]  # of L x
    images: tuple[int, ...]
    duals: tuple[int, ...]
    filters: Tensor
    radius: Tensor
    boundary: str
    grouped: bool
    coarse: bool

    def fits(self, other: "Composite") -> bool:
        """Whether one pass can apply these filters and then the other's transposed."""
        return (self.filters.shape, self.boundary) == (other.filters.shape, other.boundary)


class Update(NamedTuple):
    """s + λ(P(s + ηL·point) − s) + ηL·move, not yet computed. None stands for zero."""

    composite: Composite
    eta: Scalar
    relaxation: Scalar
    s: Tensor | None
    point: Tensor
    move: Tensor | None = None

    def run(self, following: Composite | None = None) -> tuple[Tensor, Tensor]:
        """Its value, and that times the adjoint of the `following` operator if there is one."""
        composite, point = self.composite, self.point
        value, force = dual_step(
            _shaped(point, composite.images),
            None if self.move is None else _shaped(self.move, composite.images),
            None if self.s is None else _shaped(self.s, composite.duals),
            composite.radius,
            composite.filters,
            None if following is None else following.filters,
            _for_each_image(self.eta, composite, point),
            _for_each_image(self.relaxation, composite, point),
            composite.boundary,
            composite.grouped,
            composite.coarse,
        )
        return value, force if following is None else _shaped(force, point.shape)


class FusedDual(NamedTuple):
    """`s` is a tensor, an update that is still to be computed, or None for zero."""

    composite: Composite
    eta: Scalar
    relaxation: Scalar
    anchor: Tensor
    s: Update | Tensor | None
    last: Update | None = None  # the step that was last taken, while its η and filters hold

    def at(self, x: Tensor, along: float | None = None) -> "FusedDual":
        if x is self.anchor:
            return self
        if self.last is not None and self.s is self.last:
            return self._replace(anchor=x, s=self.last._replace(move=x - self.anchor))
        update = Update(self.composite, self.eta, 0.0, self._computed(), x, x - self.anchor)
        return self._replace(anchor=x, s=update)

    def with_force(self) -> tuple["FusedDual", Tensor | None]:
        update = self.s
        if update is None:
            return self, None
        if not (isinstance(update, Update) and update.composite.fits(self.composite)):
            update = Update(self.composite, self.eta, 0.0, self._computed(), self.anchor)
        s, force = update.run(self.composite)
        return self._replace(s=s), force

    def stepped(self, Hx: Tensor) -> "FusedDual":
        update = Update(self.composite, self.eta, self.relaxation, self._computed(), Hx)
        return self._replace(s=update, last=update)

    def with_steps(self, eta: Scalar, relaxation: Scalar) -> "FusedDual":
        return FusedDual(self.composite, eta, relaxation, self.anchor, self.s)

    def protected(self) -> "FusedDual":
        if self.last is None or not isinstance(self.s, Update):
            return self
        own = self.composite
        radius = own.radius if own.coarse else _copied(own.radius)
        own = own._replace(filters=_copied(own.filters), radius=radius)
        last = self.last._replace(composite=own, point=_copied(self.last.point))
        s = last if self.s is self.last else last._replace(move=self.s.move)
        return self._replace(composite=own, s=s, last=last)

    def value(self) -> Tensor:
        return self._whole(self._computed())

    def w(self) -> Tensor:
        return -self.at(torch.zeros_like(self.anchor)).value()

    def estimate(self) -> Tensor:
        assert self.last is not None
        return self._whole(self.last.s)

    def subgradient(self) -> Tensor:
        assert self.last is not None
        return self._whole(self.last._replace(relaxation=1.0).run()[0])

    def _computed(self) -> Tensor | None:
        return self.s.run()[0] if isinstance(self.s, Update) else self.s

    def _whole(self, s: Tensor | None) -> Tensor:
        shape = self.composite.shape
        return self.anchor.new_zeros(shape) if s is None else _shaped(s, shape)


def _copied(x: Tensor) -> Tensor:
    """Autograd itself notices a change of a tensor that it needs."""
    return x if x.requires_grad and torch.is_grad_enabled() else x.clone()


def _shaped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    return x if x.shape == shape else x.reshape(shape)


def _for_each_image(step: Scalar, composite: Composite, like: Tensor) -> Tensor:
    step = tensor(step, like)
    if step.numel() in (1, composite.images[0]):
        return step
    return step.reshape(-1).repeat_interleave(composite.images[0] // len(like))
