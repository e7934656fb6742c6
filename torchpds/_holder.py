"""How modules hold what they are given, so that it survives what people do to a model.

State dicts get averaged and cast, so they hold only floats that mean what they say. An integer is
stored as its digits, each of which is exact in any float format.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import real

BASE = 16


def register_value(module: nn.Module, name: str, value: Any, allow_complex: bool = False) -> None:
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


class Holder(nn.Module):
    """A module whose `reset_parameters` brings back the tensors that it was built with."""

    def reset_parameters(self) -> None:
        """Return to the values that the module was built with, as is needed after `to_empty`."""
        for name, original in vars(self).get("_originals", {}).items():
            self._fill(name, original)

    def _remember(self, copy: bool = False) -> None:
        """Keep the module's own tensors as they are now, unless that would hold a GPU's memory."""
        own = [*self._parameters.items(), *self._buffers.items()]
        self._originals = {
            name: value.detach().clone() if copy else value.detach()
            for name, value in own
            if value is not None and (copy or value.is_cpu or value.is_meta)
        }

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        if "_originals" not in vars(self):  # now, so that building one inside forward stays cheap
            self._remember()
        return super()._apply(fn, recurse)

    @torch.no_grad()
    def _fill(self, name: str, values: Tensor) -> None:
        target = getattr(self, name)
        if target.is_meta:
            return
        if values.is_meta:
            warnings.warn(
                f"{type(self).__name__} was given a tensor on the meta device, so its {name} has "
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

    def __setattr__(self, name: str, value: Any) -> None:
        """Assigning a number to a weight, which is a child module, sets its value."""
        child: Any = self._modules.get(name)
        if child is not None and hasattr(child, "assign") and not isinstance(value, nn.Module):
            child.assign(value)
        else:
            super().__setattr__(name, value)
