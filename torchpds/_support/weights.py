"""Nonnegative weights, fixed or learned."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .checks import Scalar, nonnegative
from .holder import Held, fill, register_value
from .once import once
from .tensors import broadcastable, real_dtype, warn_if_ambiguous, widened

# A learned weight stops growing at exp(CEILING) times its start, so that it stays finite.
CEILING = 30.0


def zero_from(unused: Tensor) -> Tensor:
    """Zero, which gives a zero gradient where DistributedDataParallel would wait for one."""
    return unused.flatten()[:0].sum()


def learned_value(raw: Tensor, scale: Tensor) -> Tensor:
    """scale · exp(raw), or |raw| where the scale is 0. At raw = 0 that has a slope of 1."""
    grown = scale.abs() * raw.clamp_max(CEILING).exp()
    value = torch.where(scale == 0, torch.where(raw < 0, -raw, raw), grown)
    return value.clamp_max(torch.finfo(torch.float32).max)


def _shaped_value(raw: Tensor, scale: Tensor, dtype: torch.dtype | None, scalar: bool) -> Tensor:
    raw = widened(raw) if dtype is None else raw.to(dtype)
    value = learned_value(raw, scale.to(raw.dtype))
    return value.reshape(()) if scalar else value


def split_value(value: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The `raw` and `scale` of a float64 value.

    The scale keeps float32's digits and `raw` takes up the rest, so that after `.double()` a
    weight of 0.01 is float64's own 0.01.
    """
    value = torch.atleast_1d(value)
    mantissa, exponent = torch.frexp(value)
    scale = torch.ldexp(mantissa.float().double(), exponent).to(dtype)
    return torch.where(scale == 0, 0, (value / scale).log()).to(dtype), scale


class Weight(Held):
    """A nonnegative weight: a fixed number, a tensor that passes gradients, or a parameter.

    A learned weight is scale · exp(raw). It begins at raw ≈ 0, and a step of the optimiser changes
    it by a factor. A single one is held with shape (1,), as FSDP cannot shard a scalar.
    """

    given: Scalar
    scale: Tensor

    def __init__(self, value: Scalar, name: str = "weight", learn: bool = False) -> None:
        super().__init__()
        value = nonnegative(value, name)
        self.name, self.learn = name, learn
        if not learn:
            register_value(self, "given", value)
            return
        self.origin = _as_origin(value)
        like = torch.atleast_1d(value) if isinstance(value, Tensor) else torch.empty(1)
        dtype = like.dtype if like.is_floating_point() else None
        self.raw = nn.Parameter(torch.empty(like.shape, dtype=dtype, device=like.device))
        self.register_buffer("scale", torch.empty_like(self.raw.detach()))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if not self.learn:
            return super().reset_parameters()
        raw, scale = split_value(self.origin, self.raw.dtype)
        fill(self, "raw", raw)
        fill(self, "scale", scale)

    def assign(self, value: Scalar) -> None:
        """Start again from another value. A parameter stays the one that optimisers hold."""
        value = nonnegative(value, self.name)
        if not self.learn:
            del self.given
            vars(self).pop("_originals", None)
            return register_value(self, "given", value)
        origin = _as_origin(value)
        broadcastable(origin, self.name, origin, self.origin.shape or (1,))
        self.origin = origin.expand(self.raw.shape).reshape(self.origin.shape).clone()
        self.reset_parameters()

    def current(self, dtype: torch.dtype | None = None) -> Scalar:
        if not self.learn:
            if isinstance(self.given, nn.Parameter):  # an optimiser may have moved it
                return once(self, nonnegative, self.given, self.name)
            return self.given
        return once(self, _shaped_value, self.raw, self.scale, dtype, self.origin.ndim == 0)

    def initial(self) -> Scalar:
        """The value to rebuild this weight from."""
        value = self.origin if self.learn else self.given
        if isinstance(value, Tensor) and value.is_meta and self.learn:
            value = self.scale
        return value.detach().cpu().clone() if isinstance(value, Tensor) else value

    def unless_overridden(self, override: Scalar | None, dtype: torch.dtype) -> Scalar:
        """The weight, or what a call gives instead."""
        if override is None:
            return self.current(dtype)
        override = nonnegative(override, self.name)
        if self.learn and self.raw.requires_grad:
            return override + zero_from(self.raw).to(dtype)
        return override

    def forward(self, like: Tensor, shape: Sequence[int] | None = None) -> Scalar:
        value = self.current(real_dtype(like))
        if like.ndim > 3:
            warn_if_ambiguous(value, self.name, like)
        return broadcastable(value, self.name, like, shape)

    def __repr__(self) -> str:
        held = self.raw if self.learn else self.given
        if isinstance(held, Tensor) and (
            held.numel() != 1 or held.is_meta or type(held) not in (Tensor, nn.Parameter)
        ):
            text = f"shape {tuple(held.shape)}"
        else:
            with torch.no_grad():
                text = f"{float(self.current() if self.learn else held + 0.0):.4g}"
        return f"{text} (learned)" if self.learn else text


def _as_origin(value: Scalar) -> Tensor:
    """In float64 on the CPU, where no cast or move of the module reaches it."""
    if not isinstance(value, Tensor):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    return (value if value.is_meta else value.cpu()).detach().double().clone()


class WeightProperty(property):
    """The attribute by which a module shows a weight: it reads as the value, and takes a new one.

    The `Weight` itself is the child module named `child`. If it is None, so is the attribute.
    """

    def __init__(self, child: str) -> None:
        super().__init__(self._read, self._write)
        self.child = child

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def _read(self, module: nn.Module) -> Scalar | None:
        held = getattr(module, self.child)
        return None if held is None else held.current()

    def _write(self, module: nn.Module, value: Scalar) -> None:
        held = getattr(module, self.child)
        if held is None:
            setattr(module, self.child, Weight(value, self.name))
        else:
            held.assign(value)
