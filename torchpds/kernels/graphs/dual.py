"""The dual of Σ radius·‖v‖ + ½·curvature·‖v‖² over the edges' differences v.

As for filters, the updates of y and w and the next move of the anchor come to one pass, which also
gives L*s. Points are (1, nodes, channels), and duals are (1, edges, channels).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._support.checks import Scalar
from ..._support.tensors import root, tensor
from .. import operators
from ..autograd import eager_with_results


def scaled(x: Tensor, scale: Tensor | None) -> Tensor:
    return x if scale is None else x * scale


def differences(x: Tensor, ends: Tensor) -> Tensor:
    return x.index_select(1, ends[1]) - x.index_select(1, ends[0])


def divergence(s: Tensor, ends: Tensor, nodes: int) -> Tensor:
    """The adjoint of `differences`."""
    zero = s.new_zeros(s.shape[0], nodes, s.shape[2])
    return zero.index_add(1, ends[1], s).index_add(1, ends[0], -s)


def _length(v: Tensor) -> Tensor:
    return root(v.double().square().sum(2, keepdim=True)).to(v.dtype)


def edge_lengths_in_torch(x: Tensor, ends: Tensor) -> tuple[Tensor]:
    return (_length(differences(x, ends)),)


def edge_step_in_torch(
    point: Tensor, move: Tensor, s: Tensor, radius: Tensor, eta: Tensor, share: Tensor,
    relaxation: Tensor, ends: Tensor,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """s⁺ = s + λ(d − s) + ηL·move, and L*s⁺.

    With v = s + ηL·point, d is v less a `share` of its excess over the radius.
    """
    v = s + eta * differences(point, ends)
    length = _length(v)
    excess = torch.where(length < radius, 0, 1 - radius / (length + (length == 0)))
    stepped = s + relaxation * (v - share * excess * v - s) + eta * differences(move, ends)
    return stepped, divergence(stepped, ends, point.shape[1])


edge_lengths = eager_with_results(
    operators.edge_lengths, operators.edge_lengths_backward, edge_lengths_in_torch, 1, True
)
edge_step = eager_with_results(
    operators.edge_step, operators.edge_step_backward, edge_step_in_torch, 7
)


class Edges(NamedTuple):
    """`ends` is (2, edges), and the penalties are (1, edges, 1). `scale` multiplies the nodes."""

    ends: Tensor
    radius: Tensor
    curvature: Tensor
    scale: Tensor | None = None


class EdgeSteps(NamedTuple):
    eta: Tensor
    share: Tensor
    relaxation: Tensor

    @staticmethod
    def of(edges: Edges, eta: Scalar, relaxation: Scalar) -> "EdgeSteps":
        eta = tensor(eta, edges.radius).expand_as(edges.radius)
        return EdgeSteps(eta, eta / (eta + edges.curvature), tensor(relaxation, eta))


class Step(NamedTuple):
    """A step from s at a point."""

    s: Tensor
    point: Tensor


class EdgeDual(NamedTuple):
    """If `pending`, s is still to take its `last` step. `force` is L*s, if that is known."""

    edges: Edges
    steps: EdgeSteps
    anchor: Tensor
    s: Tensor
    force: Tensor | None = None
    last: Step | None = None
    pending: bool = False

    def at(self, x: Tensor, along: float | None = None) -> "EdgeDual":
        return self if x is self.anchor else self._settled(x)

    def with_force(self) -> tuple["EdgeDual", Tensor | None]:
        own = self._settled(self.anchor) if self.force is None else self
        return own, own.force

    def stepped(self, Hx: Tensor) -> "EdgeDual":
        s = self.value()
        return self._replace(s=s, force=None, last=Step(s, Hx), pending=True)

    def with_steps(self, eta: Scalar, relaxation: Scalar) -> "EdgeDual":
        own = self._settled(self.anchor) if self.pending else self
        return own._replace(steps=EdgeSteps.of(self.edges, eta, relaxation), last=None)

    def protected(self) -> "EdgeDual":
        return self

    def value(self) -> Tensor:
        return self._settled(self.anchor).s if self.pending else self.s

    def w(self) -> Tensor:
        return -self.at(torch.zeros_like(self.anchor)).value()

    def estimate(self) -> Tensor:
        assert self.last is not None
        return self.last.s

    def subgradient(self) -> Tensor:
        assert self.last is not None
        return self._pass(self.last, tensor(1.0, self.s), torch.zeros_like(self.anchor))[0]

    def _settled(self, x: Tensor) -> "EdgeDual":
        if self.pending and self.last is not None:
            s, force = self._pass(self.last, self.steps.relaxation, x - self.anchor)
        else:
            s, force = self._pass(Step(self.s, x), tensor(0.0, x), x - self.anchor)
        return self._replace(anchor=x, s=s, force=force, pending=False)

    def _pass(self, step: Step, relaxation: Tensor, move: Tensor) -> tuple[Tensor, Tensor]:
        (ends, radius, _, scale), (eta, share, _) = self.edges, self.steps
        point, move = scaled(step.point, scale), scaled(move, scale)
        s, force = edge_step(point, move, step.s, radius, eta, share, relaxation, ends)
        return s, scaled(force, scale)
