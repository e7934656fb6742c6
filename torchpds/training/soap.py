"""SOAP (Vyas et al., 2024): Adam, in the eigenbasis of each weight matrix's gradients.

For a small network its cost is slight beside a gradient's, and it needs far fewer steps than Adam.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._support.tensors import in_float64, matched

MOMENTUM, MEMORY = 0.95, 0.99
REFRESH = 20  # steps between eigendecompositions
WARM_UP = 50  # steps


class Soap(torch.optim.Optimizer):
    """A group's learning rate is its `lr` times its `boost`."""

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float) -> None:
        super().__init__(groups, {"lr": lr, "boost": 1.0})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None and parameter.grad.any():  # or else it was not used
                    gradient = parameter.grad.reshape(len(parameter), -1)
                    move = _direction(self.state[parameter], gradient).reshape(parameter.shape)
                    parameter.sub_(move, alpha=group["lr"] * group["boost"])


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    sides = {"left": gradient, "right": gradient.T}
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), squares=torch.zeros_like(gradient))
        for name, side in sides.items():
            state[name] = side.new_zeros(len(side), len(side))
            state[f"{name}_basis"] = torch.eye(len(side)).to(side)
    step = state["step"] = state["step"] + 1
    left, right = state["left_basis"], state["right_basis"]
    state["mean"].lerp_(gradient, 1 - MOMENTUM)
    state["squares"].lerp_((left.T @ gradient @ right).square(), 1 - MEMORY)
    size = (state["squares"] / (1 - MEMORY**step)).sqrt() + 1e-10
    direction = left @ (left.T @ state["mean"] @ right / size) @ right.T

    for name, side in sides.items():
        state[name].addmm_(side, side.T, beta=MEMORY, alpha=1 - MEMORY)
        if step % REFRESH == 0:
            basis = matched(torch.linalg.eigh(in_float64(state[name], side)).eigenvectors, side)
            overlap = (
                basis.T @ state[f"{name}_basis"]
            ).square()  # which carries the variances over
            squares = state["squares"]
            state["squares"] = overlap @ squares if name == "left" else squares @ overlap.T
            state[f"{name}_basis"] = basis
    return direction * (min(1, step / WARM_UP) / (1 - MOMENTUM**step))
