"""Training runs that began in format 1, which carry on as release 0.1.0 would have."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from .._support.weights import Weight, learned_value


def upgrade_checkpoint(saved: dict[str, Any]) -> None:
    if saved["format_version"] == 1:
        saved["settings"]["began_in_format"] = 1


@contextlib.contextmanager
def stepping(model: nn.Module, settings: Mapping[str, object]) -> Iterator[None]:
    """Inside, such a run's learned weights and their gradients are format 1's `raw`."""
    modules = model.modules() if settings.get("began_in_format") == 1 else ()
    weights = [m for m in modules if isinstance(m, Weight) and m.learn and m.origin.all()]
    with torch.no_grad():
        for weight in weights:
            start = weight.origin.to(weight.raw.device) / math.log(2)
            softplus = learned_value(weight.raw.double(), weight.scale.double()) / start
            sigmoid = -(-softplus).expm1()
            weight.raw.copy_(softplus + sigmoid.log())
            assert weight.raw.grad is not None
            weight.raw.grad *= sigmoid / softplus
        yield
        for weight in weights:
            start = weight.origin.to(weight.raw.device) / math.log(2)
            value = start * nn.functional.softplus(weight.raw.double())
            weight.raw.copy_((value / weight.scale).log())
