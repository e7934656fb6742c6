"""A learned resolvent that cannot break the guarantees."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, count, nonnegative
from .._support.holder import fill
from .._support.tensors import matched
from .base import Prox, Units

HALVINGS = 5  # that find a piece
PIECES = 2**HALVINGS
LEAST_SLOPE = 1e-4  # so that no piece has a width of 0 at a step of 0


class _Piece(NamedTuple):
    """Pieces of the graph of A: where each starts, as x and a = A x, and how far it runs."""

    x: Tensor
    a: Tensor
    dx: Tensor
    da: Tensor


class Spline(Prox):
    """A learned elementwise resolvent: that of one monotone, piecewise linear A, with A 0 = 0.

    The parameters are the slopes, each between 0 and 1, of the resolvent at a step of 1. They fix
    A, from which the resolvent at every other step follows exactly. So whatever is learned, this
    is the prox of a convex penalty. It starts as a smooth soft threshold at scale/10.

    Args:
        channels: learn one for each channel, along axis 1. By default all entries share one.
        scale: the size of the inputs. Knots lie at 0, and from ±scale/64 to ±2·scale, each √2
            times the last. The outermost pieces go on for ever.
    """

    separable = keeps_precision = True

    def __init__(self, channels: int = 1, scale: float = 1.0) -> None:
        super().__init__()
        self.channels, self.scale = count(channels, "channels"), float(nonnegative(scale, "scale"))
        if self.scale == 0:
            raise ValueError("scale must be positive; give the size of the inputs.")
        self.slopes = nn.Parameter(torch.empty(channels, PIECES))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        knots = _knots(torch.empty(0, device="cpu"))
        middles = (knots[1:] + knots[:-1]).abs() / 2
        fill(self, "slopes", (2 * (10 * middles).log()).clamp(-3, 3))

    def resolve(self, v: Tensor, step: Scalar) -> Tensor:
        graph = self._graph(v)
        place = self._place(graph, v, step)
        x, a, dx, da = (_look_up(table, place) for table in graph)
        return x + (v - x - step * a) * (dx / (dx + step * da))

    def penalty(self, x: Tensor) -> Tensor:
        graph = self._graph(x)
        place = self._place(graph, x, 0.0)
        start, a, dx, da = (_look_up(table, place) for table in graph)
        areas = _from_zero(graph.dx * (graph.a + graph.da / 2))
        return _look_up(areas, place) + (x - start) * (a + (x - start) * da / (2 * dx))

    def units(self, x: Tensor) -> Units:
        return Units(slope=self.scale / 10)

    def _graph(self, like: Tensor) -> _Piece:
        slopes = LEAST_SLOPE + (1 - LEAST_SLOPE) * matched(self.slopes, like).sigmoid()
        knots = self.scale * _knots(slopes)
        widths = knots[1:] - knots[:-1]
        dx, da = slopes * widths, (1 - slopes).relu() * widths
        return _Piece(_from_zero(dx), _from_zero(da), dx, da)

    @torch.no_grad()
    def _place(self, graph: _Piece, v: Tensor, step: Scalar) -> Tensor:
        """For each entry, the last piece with x + step·a ≤ v, counting through all channels."""
        place = torch.zeros_like(v, dtype=torch.long)
        if self.channels > 1:
            if v.ndim < 2 or v.shape[1] != self.channels:
                raise ValueError(
                    f"v must have {self.channels} channels along axis 1, not shape "
                    f"{tuple(v.shape)}; or use Spline(channels=1), which all entries share."
                )
            channel = torch.arange(self.channels, device=v.device)
            place = place + PIECES * channel.reshape(-1, *[1] * (v.ndim - 2))
        for halving in reversed(range(HALVINGS)):
            further = place + 2**halving
            knot = _look_up(graph.x, further) + step * _look_up(graph.a, further)
            place = torch.where(knot <= v, further, place)
        return place

    def extra_repr(self) -> str:
        return f"channels={self.channels}, scale={self.scale:g}"


def _knots(like: Tensor) -> Tensor:
    right = 2 ** (torch.arange(PIECES // 2, device=like.device).to(like) / 2 - 6)
    return torch.cat([-right.flip(0), right.new_zeros(1), right])


def _from_zero(rises: Tensor) -> Tensor:
    """The level at which each piece starts, if the middle knot is at 0. Sums run outward."""
    left, right = rises[:, : PIECES // 2], rises[:, PIECES // 2 : -1]
    return torch.cat([-left.flip(1).cumsum(1).flip(1), 0 * right[:, :1], right.cumsum(1)], 1)


def _look_up(table: Tensor, place: Tensor) -> Tensor:
    return table.flatten().gather(0, place.flatten()).reshape(place.shape)
