"""The hooks by which `_compat` upgrades what earlier releases saved.

Both tables are keyed by the name of a class within the package, so that filling them imports none.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

StateDict = dict[str, Tensor]
PICKLES: dict[str, Callable[[Any], None]] = {}
STATE_DICTS: dict[str, Callable[[Any, StateDict, str], None]] = {}


class Upgradable:
    """An object that is brought up to date when it is unpickled."""

    def __setstate__(self, state: dict[str, object]) -> None:
        getattr(super(), "__setstate__", vars(self).update)(state)
        for name in _lineage(self):
            if name in PICKLES:
                PICKLES[name](self)


def upgrade_state_dict(module: nn.Module, state_dict: StateDict, prefix: str) -> None:
    for name in _lineage(module):
        if name in STATE_DICTS:
            STATE_DICTS[name](module, state_dict, prefix)


def _lineage(instance: object) -> list[str]:
    kinds = reversed(type(instance).__mro__)
    return [f"{kind.__module__}.{kind.__name__}".removeprefix("torchpds.") for kind in kinds]
