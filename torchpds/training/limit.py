"""Training for a good limit: a loss on an iterate well past K."""

import torch
from torch import Tensor

from ..core.iteration import followed, iterate
from ..core.schedule import Fractions
from ..core.steps import from_fractions, unpack
from ..core.unrolling import Progress, Stage, moved

TRACKED = 6  # iterations


def later_output(progress: Progress, fractions: Fractions, iterations: int) -> Tensor:
    """The output after more iterations on the last problem, with gradients through the last few.

    Their steps are fixed, since a network that chose them could learn to stand still.
    """
    (scheme, problem, *_), (_, (*_, x), position) = progress
    lipschitz, norms = problem.constants(x)
    shares = norms.new_tensor([[[*fractions[:3], *[fractions.eta] * norms.shape[1]]]])
    table = from_fractions(scheme, shares, lipschitz[:, None], norms[:, None])
    stage = Stage(scheme, problem, unpack(table, x)[0])
    untracked = iterations - TRACKED
    for t in range(iterations):
        with torch.set_grad_enabled(torch.is_grad_enabled() and t >= untracked):
            position = moved(position, problem, stage, True) if t in (0, untracked) else position
            _, (*_, x), position = iterate(problem, scheme, position)
            position = followed(problem, scheme, position)
    return x
