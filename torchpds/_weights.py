"""How operators hold the numbers and tensors that they are given."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ._checks import Scalar, broadcastable, nonnegative, real


def register_value(module: nn.Module, name: str, value: object) -> None:
    """Store a number, a tensor or None on a module, so that `.to()` and state dicts see it."""
    held = None if value is None else real(value, name)
    if isinstance(held, Tensor) and not isinstance(held, nn.Parameter):
        module.register_buffer(name, held)
    else:
        setattr(module, name, held)


def zero_from(unused: Tensor) -> Tensor:
    """Zero, which gives a zero gradient where DistributedDataParallel would wait for one."""
    return unused.flatten()[:0].sum()


class Weight(nn.Module):
    """A nonnegative weight: a fixed number, a tensor that passes gradients, or a parameter.

    A learned weight is start · softplus(raw) / log 2, so it begins at its start and moves in
    proportion to it. An entry that starts at 0 has no such scale, and is |raw|.
    """

    given: Scalar
    start: Tensor

    def __init__(self, value: Scalar, name: str = "weight", learn: bool = False) -> None:
        super().__init__()
        value = nonnegative(value, name)
        self.name, self.learn = name, learn
        if not learn:
            register_value(self, "given", value)
            return
        start = torch.as_tensor(value, dtype=torch.float64).detach().clone()
        dtype = value.dtype if isinstance(value, Tensor) and value.is_floating_point() else None
        self.raw = nn.Parameter(torch.zeros(start.shape, dtype=dtype, device=start.device))
        # Held as bits, which no cast rounds: after .double(), 0.01 is float64's own 0.01.
        self.register_buffer("start", start.view(torch.int64))

    def current(self, dtype: torch.dtype | None = None) -> Scalar:
        if not self.learn:
            if isinstance(self.given, nn.Parameter):  # an optimiser may have moved it
                nonnegative(self.given, self.name)
            return self.given
        raw = self.raw.to(dtype or self.raw.dtype)
        start = self.start.view(torch.float64).to(raw.dtype)
        slope = torch.where(raw < 0, -1, 1) * (start == 0)
        return torch.addcmul(slope * raw, start / math.log(2), nn.functional.softplus(raw))

    def initial(self) -> Scalar:
        """The value to rebuild this weight from."""
        value = self.start.view(torch.float64) if self.learn else self.given
        return value.detach().cpu().clone() if isinstance(value, Tensor) else value

    def unless_overridden(self, override: Scalar | None, dtype: torch.dtype) -> Scalar:
        """The weight, or what a call gives instead."""
        if override is None:
            return self.current(dtype)
        override = nonnegative(override, self.name)
        if self.learn and torch.is_grad_enabled() and self.raw.requires_grad:
            return override + zero_from(self.raw).to(dtype)
        return override

    def forward(self, like: Tensor, shape: Sequence[int] | None = None) -> Scalar:
        return broadcastable(self.current(like.dtype), self.name, like, shape)

    def __repr__(self) -> str:
        with torch.no_grad():
            value = self.current() if self.learn else self.given
        if isinstance(value, Tensor) and (value.numel() != 1 or value.is_meta):
            text = f"shape {tuple(value.shape)}"
        else:
            text = f"{value.item() if isinstance(value, Tensor) else value:.4g}"
        return f"{text} (learned)" if self.learn else text
