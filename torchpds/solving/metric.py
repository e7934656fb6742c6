"""States as rows of real numbers, in which lengths are the paper's."""

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import float64_device, real_dtype, real_rows, rows, tensor
from ..core.states import State
from ..core.unrolling import Stage
from ..preconditioning.system import RowSteps


class Metric:
    """Lays a state out as one row a sample.

    The paper's norm is ‖z‖² + γ Σ ‖wₖ‖²/ηₖ, and the iteration is averaged in it. A preconditioned
    `stage` has a scale for each entry instead.
    """

    def __init__(self, state: State, stage: Stage) -> None:
        assert state.gamma is not None and state.eta is not None
        self.like, parts = state, (*state.z, *state.w)
        if any(part.shape[0] != state.z[0].shape[0] for part in state.w):
            raise ValueError(NO_BATCH_AXIS)
        self.sizes = [real_rows(part).shape[1] for part in parts]
        self.scales: list[Tensor | None] = [None] * len(state.z)
        self.stage = stage
        if isinstance(stage.memory, RowSteps):
            with torch.no_grad():
                own = stage.memory.system.scales(stage.steps.eta)
            self.scales = list(map(_for_rows, own, parts))
        elif isinstance(state.gamma, Tensor) and state.gamma.numel() > len(state.z[0]):
            own = [torch.as_tensor(v).detach().rsqrt() for v in (state.gamma, *state.eta)]
            self.scales = list(map(_for_rows, own, parts))
        else:
            self.scales += [column(state.gamma / eta, state.z[0]).sqrt() for eta in state.eta]

    def rounding(self) -> float:
        """About how much an iteration puts into a state, relative to its size."""
        memory, growth = self.stage.memory, [1.0]
        if isinstance(memory, RowSteps):
            steps = zip(self.stage.steps.eta, memory.first, memory.system.composites)
            growth += [float((a / b).nan_to_num(1).max()) for a, b, own in steps if own.is_exact]
        return max(growth) * torch.finfo(real_dtype(self.like.z[0])).eps

    def parts(self, state: State) -> list[Tensor]:
        pairs = zip(self.scales, map(real_rows, (*state.z, *state.w)))
        return [part if scale is None else scale * part for scale, part in pairs]

    def flatten(self, state: State) -> Tensor:
        return torch.cat(self.parts(state), dim=1)

    def unflatten(self, flat: Tensor) -> State:
        pairs, like = zip(self.scales, flat.split(self.sizes, dim=1)), self.like
        parts = (part if scale is None else part / scale for scale, part in pairs)
        shaped = tuple(map(_shaped, parts, (*like.z, *like.w)))
        return State(shaped[: len(like.z)], shaped[len(like.z) :], like.gamma, like.eta)

    def spread(self, flat: Tensor) -> Tensor:
        """The length of a state with the mean of each part taken out."""
        return length(torch.cat([centred(part) for part in flat.split(self.sizes, dim=1)], 1))


NO_BATCH_AXIS = (
    "x0 needs a batch axis, as the problem's operators act along its first; add one with x0[None]."
)


def _for_rows(scale: Tensor, part: Tensor) -> Tensor:
    flat = rows(scale.detach().expand(part.shape))
    return flat.repeat_interleave(2, 1) if part.is_complex() else flat


def _shaped(part: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        part = torch.complex(part[:, 0::2], part[:, 1::2])
    return part.reshape(like.shape)


def centred(flat: Tensor) -> Tensor:
    return flat - flat.mean(1, keepdim=True)


def column(value: Scalar, like: Tensor) -> Tensor:
    """One value, or one a sample, as a constant column."""
    return tensor(value, like).detach().reshape(-1, 1)


def length(flat: Tensor) -> Tensor:
    """The norm of each row, summed in float64 so that squares cannot overflow."""
    wide = flat.to(float64_device(flat))
    return torch.linalg.vector_norm(wide, dim=1, keepdim=True, dtype=torch.float64).to(flat)
