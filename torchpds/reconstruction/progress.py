"""A progress bar that appears only when a run turns out to be long."""

from time import monotonic
from typing import TYPE_CHECKING

from .._support.checks import tracing

if TYPE_CHECKING:
    from tqdm import tqdm

DELAY = 2.0  # seconds, besides the longest pause, in which a kernel may have been compiled


class Meter:
    """Counts a run's iterations, and the applications of its operator."""

    def __init__(self, iterations: int = 0, shown: bool = False) -> None:
        self.iterations, self.shown = iterations, shown and not tracing()
        self.iteration = self.applications = 0
        self.began = self.latest = monotonic() if self.shown else 0.0
        self.pause = 0.0
        self.bar: tqdm | None = None

    def applied(self) -> None:
        if self.shown:
            self.applications += 1
            self.reached(self.iteration)

    def reached(self, iteration: int) -> None:
        if not self.shown:
            return
        now = monotonic()
        self.iteration, self.pause, self.latest = iteration, max(self.pause, now - self.latest), now
        if self.bar is None and now - self.began - self.pause > DELAY:
            from tqdm import tqdm

            self.bar = tqdm(
                desc="reconstructing",
                total=self.iterations,
                initial=iteration,
                leave=False,
                miniters=0,
            )
        if self.bar is not None:
            self.bar.set_postfix_str(f"{self.applications} applications", refresh=False)
            self.bar.update(iteration - self.bar.n)

    def close(self) -> None:
        """A checkpoint may run iterations again after this, and they do not count."""
        self.shown = False
        if self.bar is not None:
            self.bar.close()
