"""The saved states of a long solve, one file for each rank."""

import os
from pathlib import Path
from typing import Any

from .. import storage
from ..core.states import State
from .joint import Joint


class Checkpoints:
    """A file keeps a rank's last two states, since a kill may leave ranks one save apart."""

    def __init__(self, folder: str | os.PathLike[str] | None, joint: Joint) -> None:
        network, self.joint = joint.network, joint
        self.path = Path(folder, f"rank{network.rank}.pt") if folder else None
        self.layout = [network.scheme.fingerprint, network.fingerprint, *joint.x0.shape]
        self.states: dict[int, tuple[object, ...]] = {}

    def latest(self) -> tuple[int, State | None]:
        """The last state that every rank has, and how many iterations led to it."""
        if self.path is None:
            return 0, None
        self.path.parent.mkdir(parents=True, exist_ok=True)
        saved: dict[str, Any] = {"layout": self.layout}
        if self.path.exists():
            saved = storage.read(self.path, "state")
        states = saved.get("states", {})
        row = [saved.get("layout") == self.layout, max(states, default=-1), min(states, default=-1)]
        fits, newest, oldest = self.joint.wire.gather(row).long().T
        done = int(newest.min())
        if not fits.all() or (oldest.max() > done and (oldest < newest).any()):
            raise ValueError(
                f"The states in {self.path.parent} are incomplete, or from another scheme, "
                "placement or shape; restore them, or choose an empty folder."
            )
        if done < 0:
            return 0, None
        self.states = {done: states[done]}
        return done, State(*states[done])

    def save(self, done: int, state: State) -> None:
        if self.path is not None:
            self.states = dict(list((self.states | {done: tuple(state)}).items())[-2:])
            storage.write({"layout": self.layout, "states": self.states}, self.path)
