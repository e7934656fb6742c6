"""What it takes to open format version 1, which release 0.1.0 wrote.

There a learned weight was start · softplus(raw) / log 2, with `start` held as the bits of a
float64 in an int64 buffer, and a single weight was a scalar.
"""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

# What torch's optimisers keep as a scalar, whatever the parameter's shape.
_COUNTERS = ("step", "mu_product", "eta", "mu")


def weight_value(raw: Tensor, start: Tensor, prefix: str) -> Tensor:
    """The weight that these stood for, in float64."""
    if start.dtype != torch.int64:
        raise RuntimeError(
            f"{prefix}start is from release 0.1.0, and was averaged or cast, which destroyed it; "
            "load each original state dict into a module, and average or cast its new one."
        )
    start, raw = start.cpu().view(torch.float64), raw.detach().cpu().double()
    return torch.where(start == 0, raw.abs(), start * nn.functional.softplus(raw) / math.log(2))


def accept_scalar_moments(parameter: Tensor) -> None:
    """Let an optimiser's saved state fit a parameter that was a scalar, and has shape (1,) now."""
    _once_scalar()[parameter] = True


@functools.cache
def _once_scalar() -> Any:
    parameters = WeakIdKeyDictionary()

    def reshape(optimiser: Any, *_: Any) -> None:
        for parameter in parameters:
            state = optimiser.state.get(parameter, {})
            for name, value in state.items():
                if isinstance(value, Tensor) and not value.ndim and name not in _COUNTERS:
                    state[name] = value.reshape(1)

    register_optimizer_step_pre_hook(reshape)
    return parameters


@contextlib.contextmanager
def old_coordinates(model: nn.Module) -> Iterator[None]:
    """Inside, the learned weights and their gradients are format 1's `raw`.

    An optimiser that steps inside carries on a run of that format as its own release would have.
    """
    modules: list[Any] = list(model.modules())
    weights = [m for m in modules if hasattr(m, "origin") and m.origin.all()]
    with torch.no_grad():
        for weight in weights:
            softplus = weight.current(torch.float64) / weight.origin.to(weight.raw.device)
            softplus = softplus * math.log(2)
            sigmoid = -(-softplus).expm1()
            weight.raw.copy_(softplus + sigmoid.log())
            weight.raw.grad *= sigmoid / softplus
        yield
        for weight in weights:
            start = weight.origin.to(weight.raw.device) / math.log(2)
            value = start * nn.functional.softplus(weight.raw.double())
            weight.raw.copy_((value / weight.scale).log())
