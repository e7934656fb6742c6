"""The training loop, with checkpoints, alone or data-parallel."""

import contextlib
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from .. import storage
from .._compat.runs import stepping
from ..denoisers.base import Denoiser
from ..watching import watch
from .tasks import Task

PICTURES = 3  # after the first


def fit(
    task: Task, folder: Path | None, settings: dict[str, Any], saved: dict[str, Any] | None = None
) -> tuple[float, float]:
    """Train the task's model, from a checkpoint if one is given. Returns the first and last score.

    Only a process with a `folder` writes. In a process group, each process takes its share of
    every batch.
    """
    from tqdm import tqdm

    optimiser = task.optimiser()
    rank, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    first, before = 0, _score(task)
    if saved and "optimiser" in saved:
        task.model.load_state_dict(saved["state_dict"])
        optimiser.load_state_dict(saved["optimiser"])
        first, before = saved["step"], saved["before"]
    runner = torch.nn.parallel.DistributedDataParallel(task) if size > 1 else task
    with (
        _deferred_interrupt() as interrupted,
        _writer(folder, first) as writer,
        contextlib.ExitStack() as watching,
    ):

        def record(step: int) -> None:
            if folder is None:
                return
            with torch.no_grad():
                for tag, value in task.curves().items():
                    writer.add_scalar(tag, value, step)
            if (
                step == 0
                or step * PICTURES // task.steps
                > (step - task.checkpoint_every) * PICTURES // task.steps
            ):
                task.log(writer, step)
            writer.flush()
            storage.save(task.model, folder / "model.pt")
            progress = {"step": step, "before": before, "optimiser": optimiser.state_dict()}
            contents = {"settings": settings, "state_dict": task.model.state_dict(), **progress}
            storage.write(contents, folder / "checkpoint.pt")

        if first == 0:
            record(0)
            if writer and (example := task.example()) is not None:
                with warnings.catch_warnings(action="ignore"):  # that sizes are fixed by tracing
                    writer.add_graph(task.model, example)
        if writer and first < task.steps and isinstance(task.model, Denoiser):
            every = min(task.checkpoint_every, -(-task.steps // PICTURES))
            watching.enter_context(watch(task.model, writer, every)).step = first
        for step in tqdm(
            range(first, task.steps),
            "training",
            task.steps,
            initial=first,
            disable=folder is None,
            mininterval=0.5,
        ):
            if interrupted.is_set():
                raise KeyboardInterrupt
            cosine = (1 + math.cos(math.pi * step / task.steps)) / 2
            for group in optimiser.param_groups:
                group["lr"] = task.learning_rate * cosine * min(1, (step + 1) / 10)
            optimiser.zero_grad()
            loss = size * runner(step, slice(rank, None, size))  # gradients are averaged
            loss.backward()
            with stepping(task, settings):
                if not torch.nn.utils.clip_grad_norm_(task.parameters(), 1.0).isfinite():
                    raise ValueError(f"The loss is not finite at step {step}; rescale the data.")
                optimiser.step()
            if writer:
                writer.add_scalar("loss/train", loss.item(), step + 1)
            if (step + 1) % task.checkpoint_every == 0 or step + 1 == task.steps:
                record(step + 1)
        after = _score(task)
        if writer:
            hyperparameters = {name: value for name, value in settings.items() if value is not None}
            writer.add_hparams(hyperparameters, {"score": after}, run_name=".")
    return before, after


@contextlib.contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Only notes a first Ctrl-C, which in TensorBoard's queue would leave its writer hanging."""
    usual, asked = signal.default_int_handler, threading.Event()
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not usual
    ):
        yield asked
        return

    def put_off(*_: object) -> None:
        asked.set()
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, put_off)
    try:
        yield asked
    finally:
        signal.signal(signal.SIGINT, usual)


def _score(task: Task) -> float:
    with torch.no_grad():
        return task.score()


def _writer(folder: Path | None, first: int) -> Any:
    if folder is None:
        return contextlib.nullcontext()
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog
    from torch.utils.tensorboard import SummaryWriter

    # A start event drops the events from its step on, which are about to be written again. But
    # TensorBoard's Python loader ignores a run's first one, and older runs began with none.
    again = first + 1 if first else 0
    writer = SummaryWriter(str(folder), purge_step=again)
    assert writer.file_writer is not None
    writer.file_writer.add_event(Event(session_log=SessionLog(status=SessionLog.START)), again)
    return writer
