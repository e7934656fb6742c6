"""Runs a composite's share of Algorithm 1 in the filter kernel, where its terms allow that.

With s = ηL(Kx) − w, and P the projection onto the ball of which B is the support function, the
updates of y and w come to

    w⁺ = ηL(Kx) − [s + λ(P(s + ηL(Hᵀx)) − s)].

So w⁺ need not be formed. It is kept as these ingredients until the next iteration asks for its s
and L*s, and one pass then gives both. No array of the dual's size is made but s itself.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.checks import Scalar, tracing, transformed
from .._support.tensors import matched, tensor
from .._support.torch_internals import has_hooks
from ..kernels.filters.functions import dual_step, suits
from ..linear.base import Linear, LinearLike
from ..prox.base import Prox, ResolventLike


class Terms(NamedTuple):
    """A composite as the kernel takes it. `images` and `duals` are shapes that it works in."""

    operator: LinearLike
    shape: tuple[int, ...]  # of L x
    images: tuple[int, ...]
    duals: tuple[int, ...]
    filters: Tensor
    radius: Tensor
    boundary: str
    grouped: bool
    coarse: bool

    def fits(self, other: "Terms") -> bool:
        """Whether one pass can apply these filters and then the other's transposed."""
        return (self.filters.shape, self.boundary) == (other.filters.shape, other.boundary)


def terms_for(B: ResolventLike, L: LinearLike, x: Tensor) -> Terms | None:
    """None unless the pair declares filters and a ball that the kernel can take."""
    if not (isinstance(B, Prox) and isinstance(L, Linear)) or tracing() or transformed():
        return None
    if not x.is_cpu or has_hooks(B) or has_hooks(L) or (bank := L.as_filters(x)) is None:
        return None
    filters, shape = matched(bank.kernel, x), bank.shape
    if not suits(x, filters) or (ball := B.dual_ball(x.new_empty(()).expand(shape))) is None:
        return None
    radius, axis = tensor(ball.radius, x), len(shape) - filters.ndim + 1
    radius = radius.reshape((1,) * (len(shape) - radius.ndim) + radius.shape)
    group = {dim % len(shape) for dim in ball.dims}
    if axis > 1 and group == {axis - 1, axis}:  # such as all the colours' differences
        axis, eye = axis - 1, torch.eye(shape[axis - 1], dtype=x.dtype, device=x.device)
        filters = torch.kron(eye[(..., *[None] * (filters.ndim - 2))], filters.contiguous())
        radius = radius.squeeze(axis)
    elif group - {axis}:
        return None
    if axis > 1:
        leading = shape[:axis] if math.prod(radius.shape[:axis]) > 1 else radius.shape[:axis]
        radius = radius.expand(*leading, *radius.shape[axis:]).flatten(0, axis - 1)
    if not suits(x, filters, radius):
        return None
    samples, extent = math.prod(shape[:axis]), shape[2 - filters.ndim :]
    images, duals = (samples, filters.shape[1], *extent), (samples, filters.shape[0], *extent)
    return Terms(L, shape, images, duals, filters, radius, bank.boundary, bool(group), ball.coarse)


class Update(NamedTuple):
    """s + λ(P(s + ηL·point) − s) + ηL·move, not yet computed. None stands for zero."""

    terms: Terms
    eta: Scalar
    relaxation: Scalar
    s: Tensor | None
    point: Tensor
    move: Tensor | None = None

    def run(self, following: Terms | None = None) -> tuple[Tensor, Tensor]:
        """Its value, and that times the adjoint of the `following` operator if there is one."""
        terms, point = self.terms, self.point
        value, force = dual_step(
            _shaped(point, terms.images),
            None if self.move is None else _shaped(self.move, terms.images),
            None if self.s is None else _shaped(self.s, terms.duals),
            terms.radius,
            terms.filters,
            None if following is None else following.filters,
            _for_each_image(self.eta, terms, point),
            _for_each_image(self.relaxation, terms, point),
            terms.boundary,
            terms.grouped,
            terms.coarse,
        )
        return value, force if following is None else _shaped(force, point.shape)


class Deferred(NamedTuple):
    """Stands for w = ηL·anchor − update. With no update, the dual is zero."""

    terms: Terms
    eta: Scalar
    anchor: Tensor
    update: Update | None = None

    def relocated(self, x: Tensor, terms: Terms, eta: Scalar) -> "Deferred":
        """With the same ηLx − w, under another operator and step."""
        return Deferred(terms, eta, x, self._dual_at(x))

    def dual_and_force(self, Kx: Tensor) -> tuple[Tensor | None, Tensor | None]:
        """s = ηL(Kx) − w, and L*s. None stands for zero."""
        update = self._dual_at(Kx)
        if update is None:
            return None, None
        if not update.terms.fits(self.terms):
            update = Update(self.terms, self.eta, 0.0, update.run()[0], Kx)
        return update.run(self.terms)

    def updated(self, s: Tensor | None, Kx: Tensor, Hx: Tensor, relaxation: Scalar) -> "Deferred":
        """The next w."""
        return self._replace(anchor=Kx, update=Update(self.terms, self.eta, relaxation, s, Hx))

    def protected(self) -> "Deferred":
        """With copies of the constants, which a user's function may now change in place."""
        if self.update is None:
            return self
        terms = self.update.terms
        radius = terms.radius if terms.coarse else _copied(terms.radius)
        terms = terms._replace(filters=_copied(terms.filters), radius=radius)
        return self._replace(
            update=self.update._replace(terms=terms, point=_copied(self.update.point))
        )

    def projected(self) -> Tensor:
        """P(s + ηL(Hᵀx)) of the iteration that made this w: the dual that the resolvent gave."""
        assert self.update is not None
        return _shaped(self.update._replace(relaxation=1.0).run()[0], self.terms.shape)

    def value(self) -> Tensor:
        """w itself."""
        origin = torch.zeros_like(self.anchor)
        update = self._dual_at(origin)
        assert update is not None
        return -_shaped(update.run()[0], self.terms.shape)

    def _dual_at(self, x: Tensor) -> Update | None:
        update = self.update
        if x is self.anchor:
            return update
        move = x - self.anchor
        if update is not None and update.move is None and self._continues(update):
            return update._replace(move=move)
        s = None if update is None else update.run()[0]
        return Update(self.terms, self.eta, 0.0, s, x, move)

    def _continues(self, update: Update) -> bool:
        return update.eta is self.eta and update.terms.operator is self.terms.operator


def deferred(w: Tensor, terms: Terms, eta: Scalar, like: Tensor) -> Deferred:
    origin = torch.zeros_like(like)
    return Deferred(terms, eta, origin, Update(terms, eta, 0.0, -w, origin))


def _copied(x: Tensor) -> Tensor:
    return x if x.requires_grad and torch.is_grad_enabled() else x.clone()


def _shaped(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    return x if x.shape == shape else x.reshape(shape)


def _for_each_image(step: Scalar, terms: Terms, like: Tensor) -> Tensor:
    step = tensor(step, like)
    if step.numel() in (1, terms.images[0]):
        return step
    return step.reshape(-1).repeat_interleave(terms.images[0] // len(like))
