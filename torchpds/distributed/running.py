"""One rank's run of the joint problem, whose steps may change as it goes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._support.tensors import rows
from ..core import balancing
from ..core.balancing import RULE, Balance, Corrections
from ..core.iteration import Iteration
from ..core.schedule import StepSchedule, fractions_near
from ..core.states import State
from ..core.steps import Steps
from .joint import Joint


class Run:
    """It takes the steps that the same owner takes in one process.

    Every rank works out the same steps, from sums of scalars. So each holds only a part of their
    gradient, and those parts are summed where the steps begin.

    Attributes:
        before, state, last: the states on either side of the latest iteration, and that iteration.
        upcoming: the steps of the next iterations, of which the last stay until a review.
    """

    last: Iteration

    def __init__(
        self, joint: Joint, owner: StepSchedule, state: State | None, done: int = 0
    ) -> None:
        self.joint, self.done, self.depth, self.begun = joint, done, owner.depth, False
        self.dates = [t for t in balancing.reviews(owner.depth) if t > done and owner.balance]
        joint.agree({"use of a state": state is not None})
        if owner.balance:
            self.corrections, self.balance = _first_balance(joint, owner, state)
            self.upcoming = self._balanced()
        else:
            self.upcoming = joint.share(owner.schedule(joint, joint.x0, joint.network.scheme))
        self.steps = self.upcoming.pop(0)
        self.before = self.state = joint.begin(self.steps, state, owner.balance)

    def advance(self) -> None:
        joint, first = self.joint, None
        if self.done in self.dates:
            arguments = self.done, joint.variables(self.last), self.corrections, RULE
            self.balance = balancing.reviewed(self.balance, *arguments, joint.wire.tracked_total)
            self.upcoming = self._balanced()
        if self.upcoming and self.begun:
            old, self.steps = self.steps, self.upcoming.pop(0)
            self.state, first = joint.relocated(old, self.steps, self.state)
        self.before, self.done, self.begun = self.state, self.done + 1, True
        self.state, self.last = joint.advance(self.steps, self.state, first)

    def _balanced(self) -> list[Steps]:
        stop = min([t for t in self.dates if t > self.done] + [self.depth])
        return self.corrections.steps(self.balance, range(self.done, stop))


def _first_balance(
    joint: Joint, owner: StepSchedule, state: State | None
) -> tuple[Corrections, Balance]:
    x0, network = joint.x0, joint.network
    fractions = fractions_near(owner, x0, range(owner.depth))
    fractions, lipschitz, norms = _shared(joint, [fractions, *joint.constants(x0)])
    corrections = Corrections(network.scheme, fractions, lipschitz, norms, x0)
    own = (
        table[:, list(places[: len(terms)])]
        for table, places, terms in [
            (lipschitz, network.fields, joint.own.fields),
            (norms, network.composites, joint.own.composites),
        ]
    )
    sizes = joint.wire.tracked_total(torch.cat(balancing.declared_sizes(joint.own, x0, *own), 1))
    balance = balancing.first_balance(joint, x0, corrections, state, RULE, sizes.split(1, 1))
    if balance.earlier and network.node_ranks[-1] != network.rank:
        balance = balance._replace(earlier=[rows(x0)[:, :0]])
    return corrections, balance


def _shared(joint: Joint, tables: Sequence[Tensor]) -> list[Tensor]:
    column = joint.shared(torch.cat([table.flatten() for table in tables])[:, None])
    parts = column.split([table.numel() for table in tables])
    return [part.reshape(table.shape) for part, table in zip(parts, tables)]
