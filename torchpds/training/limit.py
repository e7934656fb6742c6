"""Training for a good limit: a loss on an iterate well past K."""

import torch
from torch import Tensor

from ..core.schedule import Fractions
from ..core.steps import from_fractions, unpack
from ..core.unrolling import Progress, advance

TRACKED = 6  # iterations


def later_output(progress: Progress, fractions: Fractions, iterations: int) -> Tensor:
    """The output after more iterations on the last problem, with gradients through the last few.

    Their steps are fixed, since a network that chose them could learn to stand still.
    """
    stage, last = progress.stage, progress.last
    x = last.nodes[-1]
    lipschitz, norms = stage.problem.constants(x)
    shares = norms.new_tensor([[[*fractions[:3], *[fractions.eta] * norms.shape[1]]]])
    table = from_fractions(stage.scheme, shares, lipschitz[:, None], norms[:, None])
    stage = stage._replace(steps=unpack(table, x)[0])
    untracked = iterations - TRACKED
    for t in range(iterations):
        with torch.set_grad_enabled(torch.is_grad_enabled() and t >= untracked):
            _, last = advance(stage, last.state, t in (0, untracked), None, fuse=True)
    return last.nodes[-1]
