"""How modules hold what they are given, so that it survives what people do to a model.

State dicts get averaged and cast, so they hold only floats that mean what they say. An integer is
stored as its digits, each of which is exact in any float format.
"""

import warnings
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .checks import Scalar, real
from .migration import StateDict, Upgradable, upgrade_state_dict

BASE = 16


def register_value(
    module: nn.Module, name: str, value: Scalar | None, allow_complex: bool = False
) -> None:
    """Store a number, a tensor or None on a module, so that `.to()` and state dicts see it."""
    passes = value is None or (allow_complex and isinstance(value, Tensor))
    held = value if passes else real(value, name)
    if isinstance(held, Tensor) and not isinstance(held, nn.Parameter):
        module.register_buffer(name, held)
    else:
        setattr(module, name, held)


def to_digits(integers: Tensor, largest: int) -> Tensor:
    """Integers from 0 to `largest`, as floats, with their digits along a new last axis."""
    places = BASE ** torch.arange(len(f"{largest:x}"), device=integers.device)
    return (integers[..., None] // places % BASE).float()


def from_digits(digits: Tensor) -> Tensor:
    """The integers, or −1 where the digits are no longer whole, as after averaging unlike ones."""
    places, whole = BASE ** torch.arange(digits.shape[-1], device=digits.device), digits.round()
    intact = ((digits - whole).abs() < 0.25).all(-1)
    return torch.where(intact, (whole.long() * places).sum(-1), -1)


class Holder(Upgradable, nn.Module):
    """A module that opens older files, and can return to the tensors that it was built with."""

    def reset_parameters(self) -> None:
        """Return to the values that the module was built with, as is needed after `to_empty`."""
        for name, original in vars(self).get("_originals", {}).items():
            fill(self, name, original)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if "_originals" not in vars(self):  # now, so that building one inside forward stays cheap
            remember(self)
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: StateDict, prefix: str, *args: Any) -> None:
        upgrade_state_dict(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def __setattr__(self, name: str, value: Any) -> None:
        """Let properties take parameters, and buffers and held values take numbers."""
        if name == "__dict__":  # which is how DataParallel fills a bare replica
            return object.__setattr__(self, name, value)
        if isinstance(attribute := getattr(type(self), name, None), property) and attribute.fset:
            return attribute.fset(self, value)
        if isinstance(held := self._modules.get(name), Held) and not isinstance(value, nn.Module):
            return held.assign(value)
        if name in self._buffers and isinstance(value, float | int):
            value = torch.tensor(value, dtype=torch.float64)
        super().__setattr__(name, value)


class Held(Holder):
    """A child module that stands for a value. Assigning a value in its place sets that."""

    def assign(self, value: Scalar) -> None:
        raise NotImplementedError


def remember(module: Holder, copy: bool = False) -> None:
    """Keep the module's own tensors for `reset_parameters`, unless that holds a GPU's memory."""
    own = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
    vars(module)["_originals"] = {
        name: value.detach().clone() if copy else value.detach()
        for name, value in own
        if copy or value.is_cpu or value.is_meta
    }


@torch.no_grad()
def fill(module: nn.Module, name: str, values: Tensor) -> None:
    """Copy values into a parameter or buffer, which may be sharded or on the meta device."""
    target = getattr(module, name)
    if target.is_meta:
        return
    if values.is_meta:
        warnings.warn(
            f"{type(module).__name__} was given a tensor on the meta device, so its {name} has "
            "no values until you load a state dict; or create that tensor on the CPU.",
            stacklevel=2,
        )
        target.fill_(torch.nan if target.is_floating_point() else 0)
    elif hasattr(target, "device_mesh"):  # sharded
        from torch.distributed.tensor import distribute_tensor

        whole = values.expand(target.shape).to(target.device, target.dtype).contiguous()
        target.copy_(distribute_tensor(whole, target.device_mesh, target.placements))
    else:
        target.copy_(values)
