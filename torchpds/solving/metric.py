"""States as rows of real numbers, in which lengths are the paper's."""

import torch
from torch import Tensor

from .._support.checks import Scalar
from .._support.tensors import float64_device, real_rows, tensor
from ..core.states import State


class Metric:
    """Lays a state out as one row a sample.

    The paper's norm is ‖z‖² + γ Σ ‖wₖ‖²/ηₖ, and the iteration is averaged in it.
    """

    def __init__(self, state: State) -> None:
        assert state.gamma is not None and state.eta is not None
        self.like = state
        if any(part.shape[0] != state.z[0].shape[0] for part in state.w):
            raise ValueError(NO_BATCH_AXIS)
        self.sizes = [real_rows(part).shape[1] for part in (*state.z, *state.w)]
        self.scales = [column(state.gamma / eta, state.z[0]).sqrt() for eta in state.eta]

    def parts(self, state: State) -> list[Tensor]:
        w = [scale * real_rows(w_k) for scale, w_k in zip(self.scales, state.w)]
        return [*(real_rows(z_j) for z_j in state.z), *w]

    def flatten(self, state: State) -> Tensor:
        return torch.cat(self.parts(state), dim=1)

    def unflatten(self, flat: Tensor) -> State:
        parts, m = flat.split(self.sizes, dim=1), len(self.like.z)
        w = [w_k / scale for scale, w_k in zip(self.scales, parts[m:])]
        z = tuple(map(_shaped, parts[:m], self.like.z))
        return State(z, tuple(map(_shaped, w, self.like.w)), self.like.gamma, self.like.eta)

    def spread(self, flat: Tensor) -> Tensor:
        """The length of a state with the mean of each part taken out."""
        return length(torch.cat([centred(part) for part in flat.split(self.sizes, dim=1)], 1))


NO_BATCH_AXIS = (
    "x0 needs a batch axis, as the problem's operators act along its first; add one with x0[None]."
)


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
