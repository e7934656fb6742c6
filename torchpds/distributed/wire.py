"""Point-to-point messages that time out, and that carry gradients back.

Every rank meets the messages in one common order, so none can deadlock. A token threads through
a rank's messages, and makes autograd meet them in the reverse of that order.
"""

import contextlib
from collections import deque
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable

IN_FLIGHT = 64  # messages that a rank may be ahead of their readers


class CommunicationError(RuntimeError):
    """Another rank died, or did not answer in time."""


class Wire:
    """The messages of one call. Vectors are shaped like `like`."""

    def __init__(self, like: Tensor, timeout: float) -> None:
        self.like, self.timeout = like.detach(), timeout
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self.pending: deque[tuple[dist.Work | None, Tensor, int]] = deque()
        self.token: Tensor | None = None

    def track(self, shared: Tensor, inputs: Sequence[Tensor]) -> Tensor:
        """Carry gradients from now on. Returns `shared`, with its gradient summed over the ranks.

        Messages count as depending on the `inputs`, so that torch.autograd.grad skips none.
        """
        root = self.like.new_zeros((), requires_grad=True)
        self.token, shared = _Share.apply(self, shared, root, *inputs)
        return shared

    def tie(self, result: Tensor) -> Tensor:
        """The result, such that its backward pass takes part in every message so far."""
        return result if self.token is None else result + self.token

    def close(self) -> None:
        self.token = None  # the graph holds the wire, so the wire must let go of the graph
        self.flush()

    def send(self, vector: Tensor, peer: int) -> None:
        if self.token is None:
            self.post(vector, peer)
        else:
            self.token = _Send.apply(self, peer, self.token, vector)

    def receive(self, peer: int) -> Tensor:
        if self.token is None:
            return self.fetch(self.like, peer)
        self.token, vector = _Receive.apply(self, peer, self.token)
        return vector

    def total(self, scalars: Tensor) -> Tensor:
        """The sum over the ranks, up a binary tree and down again, with no gradient."""
        total = scalars.detach().to(self.like.device)
        parent = (self.rank - 1) // 2
        children = range(2 * self.rank + 1, min(2 * self.rank + 3, self.size))
        for child in children:
            total = total + self.fetch(total, child)
        if self.rank:
            self.post(total, parent)
            total = self.fetch(total, parent)
        for child in children:
            self.post(total, child)
        self.flush()
        return total

    def tracked_total(self, scalars: Tensor) -> Tensor:
        """`total`, with gradients."""
        if self.token is None:
            return self.total(scalars)
        self.token, total = _Total.apply(self, self.token, scalars)
        return total

    def gather(self, numbers: Sequence[float]) -> Tensor:
        """A float64 table with a row of numbers from each rank."""
        table = self.like.new_zeros(self.size, len(numbers), dtype=torch.float64)
        table[self.rank] = table.new_tensor(numbers)
        return self.total(table).cpu()

    def post(self, message: Tensor, peer: int) -> None:
        message = message.detach().clone(memory_format=torch.contiguous_format)
        with self._watching(peer):
            self.pending.append((dist.isend(message, peer), message, peer))
        self.flush(IN_FLIGHT)

    def fetch(self, like: Tensor, peer: int) -> Tensor:
        message = like.new_empty(like.shape)
        with self._watching(peer):
            self._wait(dist.irecv(message, peer))
        return message

    def flush(self, keep: int = 0) -> None:
        while len(self.pending) > keep:
            work, _, peer = self.pending.popleft()
            with self._watching(peer):
                self._wait(work)

    def _wait(self, work: dist.Work | None) -> None:
        assert work is not None
        work.wait(timedelta(seconds=self.timeout))

    @contextlib.contextmanager
    def _watching(self, peer: int) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise CommunicationError(
                f"Rank {self.rank} lost rank {peer}: it stopped, or gave no answer within "
                f"{self.timeout:g} s. Look for the first error on the other ranks, and check that "
                "all make the same calls, backward included; if they are only slow, raise timeout."
            ) from error


class _Send(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wire: Wire, peer: int, token: Tensor, vector: Tensor) -> Tensor:
        ctx.wire, ctx.peer = wire, peer
        wire.post(vector, peer)
        return token.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, token: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, token, ctx.wire.fetch(ctx.wire.like, ctx.peer)


class _Receive(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wire: Wire, peer: int, token: Tensor) -> tuple[Tensor, Tensor]:
        ctx.wire, ctx.peer = wire, peer
        return token.clone(), wire.fetch(wire.like, peer)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, token: Tensor, gradient: Tensor) -> tuple[Tensor | None, ...]:
        ctx.wire.post(gradient, ctx.peer)
        return None, None, token


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wire: Wire, token: Tensor, scalars: Tensor) -> tuple[Tensor, Tensor]:
        ctx.wire = wire
        return token.clone(), wire.total(scalars).clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, token: Tensor, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, token, ctx.wire.total(gradient)


class _Share(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, wire: Wire, shared: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        ctx.wire, ctx.inputs = wire, len(inputs)
        return inputs[0].clone(), shared.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, token: Tensor, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return None, ctx.wire.total(gradient), *[None] * ctx.inputs
