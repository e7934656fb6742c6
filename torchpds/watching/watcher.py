"""Finds a model's layers, counts its training steps, and writes what some of those showed."""

import contextlib
import functools
import warnings
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self, TypeGuard, cast

import torch
from torch import Tensor, nn

from .._support.checks import count
from .._support.torch_internals import after_backward, in_backward, version
from .._support.weights import Weight
from ..core.observers import WATCHERS, Observer
from ..denoisers.base import Denoiser
from ..layer import UnrolledPDS
from ..reconstruction import Reconstructor
from .alarms import about_parameters, alarms_for
from .calls import Call, Counted
from .gallery import Gallery
from .pages import pictures_of, scalars_of

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

MOST_CALLS = 3  # of one layer, that are logged in a step
MOST_DRAWN = 3  # layers with no alarm, that get pictures in a step after the first
WRAPPERS = ("module", "_orig_mod")  # the children by which DDP and torch.compile hold a model


class Logger(Protocol):
    """Such as Lightning's."""

    @property
    def experiment(self) -> "SummaryWriter": ...


def watch(model: nn.Module, writer: "SummaryWriter | Logger | None", every: int = 100) -> "Watch":
    """Log each torchpds layer of the model to TensorBoard, under its name, as the model trains.

    A step ends with a backward pass. Calls under `no_grad`, in `eval()` mode, or inside
    `torch.compile` are not seen. Nothing is put on the model, and its results do not change.

    Args:
        writer: a `SummaryWriter`, or Lightning's `TensorBoardLogger`. In a process group only rank
            0 logs, and the others may give None.
        every: how many steps lie between two that are logged, starting with the first.
    """
    return Watch(model, writer, count(every, "every"))


class Watch:
    """What `watch` returns. Call `remove()` to stop, or use it in `with`.

    Attributes:
        step: the number of the current step. Set it when you resume a run. A LightningModule's
            own `global_step` labels its entries instead.
    """

    def __init__(
        self, model: nn.Module, writer: "SummaryWriter | Logger | None", every: int
    ) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(f"model must be an nn.Module, not {type(model).__name__}.")
        self._training = _Training(_unwrapped(model), writer, every)

    @property
    def step(self) -> int:
        return self._training.number

    @step.setter
    def step(self, number: int) -> None:
        self._training.number = count(number, "step", 0)

    def remove(self) -> None:
        """Write what is left, and stop watching."""
        self._training.stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.remove()

    def __reduce__(self) -> tuple[object, ...]:
        """A model may keep its handle, and its copies are not watched."""
        return Watch, (nn.Module(), None, 0)


def _is_logger(writer: object) -> TypeGuard[Logger]:
    return hasattr(type(writer), "experiment") or hasattr(writer, "experiment")


def _unwrapped(model: nn.Module) -> nn.Module:
    children = list(model.named_children())
    wraps = type(model).__module__.startswith("torch.") and len(children) == 1
    return _unwrapped(children[0][1]) if wraps and children[0][0] in WRAPPERS else model


class _Layer(NamedTuple):
    """`runner` is the module whose calls are observed, and `owner` the one that has the name."""

    name: str
    owner: weakref.ref[nn.Module]
    runner: weakref.ref[nn.Module]


def _layers(model: nn.Module) -> Iterator[_Layer]:
    taken = set()
    for name, owner in model.named_modules():
        if isinstance(owner, Denoiser | UnrolledPDS) and owner not in taken:
            runner = (owner.layer or owner) if isinstance(owner, Denoiser) else owner
            taken.add(runner)
            name = name.replace("._orig_mod", "") or type(owner).__name__
            yield _Layer(name, weakref.ref(owner), weakref.ref(runner))


class _Training:
    """Follows one model's steps. It refers to the model weakly, so as not to keep it alive."""

    def __init__(
        self, model: nn.Module, writer: "SummaryWriter | Logger | None", every: int
    ) -> None:
        self.model, self.writer, self.every = weakref.ref(model), writer, every
        self.number, self.warned, self.used, self.paused = 0, False, False, False
        self.current: _Step | None = None
        self.drawn: Counter[_Layer] = Counter()
        self.layers, self.entries = list(_layers(model)), []
        distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        if not every or (distributed and torch.distributed.get_rank()):
            return
        if not self.layers:
            raise ValueError(
                f"{type(model).__name__} holds no layer of torchpds; watch a model that has an "
                "UnrolledPDS or a denoiser among its modules."
            )
        if not (_is_logger(writer) or hasattr(writer, "add_scalar")):
            raise TypeError(
                f"writer must be a SummaryWriter, or Lightning's TensorBoardLogger, not "
                f"{type(writer).__name__}; use torch.utils.tensorboard.SummaryWriter(folder)."
            )
        for layer in self.layers:
            runner, entry = layer.runner(), functools.partial(self.observer, layer)
            assert runner is not None
            WATCHERS[runner] = entry
            self.entries.append(entry)

    def observer(self, layer: _Layer, iterations: int, varies: bool) -> Observer | None:
        model = self.model()
        if model is None or not model.training or not torch.is_grad_enabled() or self.paused:
            return None
        if in_backward():  # a checkpoint runs the layer again
            return None
        if self.current is not None and self.current.is_over(layer):
            self.end(self.current)
        if self.current is None:
            self.current, self.used = _Step(self, model), True
        return self.current.observer(layer, iterations, varies)

    def end(self, step: "_Step") -> None:
        if step is self.current:
            self.current, self.number = None, self.number + 1
            step.close()

    def stop(self) -> None:
        if self.current is not None:
            self.end(self.current)
        for layer, entry in zip(self.layers, self.entries):
            if (runner := layer.runner()) is not None and WATCHERS.get(runner) is entry:
                del WATCHERS[runner]
        if self.entries and not self.used:
            warnings.warn(
                "torchpds.watch saw no training call, so it logged nothing. It cannot see inside "
                "torch.compile, under no_grad, or in eval() mode.",
                stacklevel=3,
            )
        self.entries = []


class _Step:
    """The calls up to one backward pass."""

    def __init__(self, training: _Training, model: nn.Module) -> None:
        self.training, self.logged = training, training.number % training.every == 0
        self.label = getattr(model, "global_step", 0) if hasattr(model, "trainer") else 0
        self.label = self.label or training.number
        self.calls: dict[_Layer, list[Call]] = {}
        self.expects_backward = self.queued = False
        learned = ((name, p) for name, p in model.named_parameters() if p.requires_grad)
        # An optimiser's step changes this one, even if no gradient passes through our layers.
        self.witness = next((p for _, p in learned), None)
        self.version = None if self.witness is None else version(self.witness)
        self.gradients: dict[str, bool | None] = {}  # whether each is nonzero, once it has come
        self.in_terms: set[int] = set()
        self.hooks = []
        for name, parameter in model.named_parameters() if self.logged else ():
            if parameter.requires_grad:
                self.gradients[name] = None
                self.hooks.append(parameter.register_hook(functools.partial(self._note, name)))

    def observer(self, layer: _Layer, iterations: int, varies: bool) -> Observer:
        calls, runner = self.calls.setdefault(layer, []), layer.runner()
        if not self.logged or len(calls) == MOST_CALLS:
            return Counted(self)
        gallery = Gallery(colour=not isinstance(layer.owner(), Reconstructor))
        own = runner if isinstance(runner, UnrolledPDS) else None
        calls.append(Call(self, own, iterations, varies, gallery))
        return calls[-1]

    def is_over(self, layer: _Layer) -> bool:
        """Though no backward pass has come through a layer."""
        if self.witness is None:
            return layer in self.calls and not self.expects_backward
        return version(self.witness) != self.version

    def note_output(self, output: Tensor) -> None:
        if output.requires_grad and not self.training.paused:
            self.expects_backward = True
            output.register_hook(functools.partial(_note_backward, weakref.ref(self)))

    def note_terms(self, terms: Sequence[nn.Module]) -> None:
        self.in_terms |= {id(p) for term in terms for p in term.parameters()}

    def note_backward(self) -> None:
        if not self.queued:
            self.queued = True
            after_backward(functools.partial(self.training.end, self))

    def _note(self, name: str, gradient: Tensor | None) -> None:
        if gradient is not None:
            with self.guarded():
                values = gradient.coalesce().values() if gradient.is_sparse else gradient
                self.gradients[name] = self.gradients[name] or bool(values.ne(0).any())
        self.note_backward()

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self.training.warned:
                self.training.warned = True
                warnings.warn(
                    f"torchpds.watch could not log something, and training goes on without it: "
                    f"{type(error).__name__}: {error}",
                    stacklevel=2,
                )

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """In `eval()` mode, a user's network updates no running statistics."""
        model, training = self.training.model(), self.training
        modules = [m for m in model.modules() if m.training] if model is not None else []
        devices = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
        paused, training.paused = training.paused, True
        try:
            for module in modules:
                module.training = False
            with self.guarded(), torch.random.fork_rng(devices):
                yield
        finally:
            training.paused = paused
            for module in modules:
                module.training = True

    def close(self) -> None:
        for hook in self.hooks:
            hook.remove()
        if self.logged:
            with self.guarded():
                self._write()
        self.calls = {}

    def _write(self) -> None:
        given, model = self.training.writer, self.training.model()
        writer = cast("SummaryWriter", given.experiment if _is_logger(given) else given)
        starved = self._starved(model) if model is not None else []
        times = self.training.drawn  # layers take turns, as pictures take long to encode
        drawn = sorted(self.calls, key=times.__getitem__)[: MOST_DRAWN if times else None]
        times.update(drawn)
        for layer, calls in self.calls.items():
            owner, alarms = layer.owner(), []
            for k, call in enumerate(calls, 1):
                prefix = f"{layer.name}/" + f"call {k}/" * (k > 1)
                call.settle()
                with self.guarded(), torch.no_grad():
                    found = alarms_for(call, isinstance(owner, Denoiser))
                    alarms += [f"In call {k}: " * (k > 1) + alarm for alarm in found]
                    for tag, value in scalars_of(call):
                        writer.add_scalar(prefix + tag, value, self.label)
                with self.guarded(), torch.no_grad():
                    for tag, picture in pictures_of(call) if alarms or layer in drawn else ():
                        writer.add_image(prefix + tag, picture, self.label, dataformats="HWC")
            for name, weight in owner.named_children() if owner is not None else ():
                if isinstance(weight, Weight) and weight.learn:
                    value = float(torch.as_tensor(weight.current()).detach().mean())
                    writer.add_scalar(
                        f"{layer.name}/weight/{weight.name or name}", value, self.label
                    )
            if starved:  # they go with the first layer
                alarms, starved = [*alarms, about_parameters(starved)], []
            if alarms:
                writer.add_text(f"{layer.name}/alarms", "\n\n".join(alarms), self.label)

    def _starved(self, model: nn.Module) -> list[str]:
        """A zero counts only for a user's terms. A denoiser gives one where it needs no other."""
        if all(seen is None for seen in self.gradients.values()):
            return []
        parameters = dict(model.named_parameters())
        return [
            name
            for name, seen in self.gradients.items()
            if seen is None or (not seen and id(parameters.get(name)) in self.in_terms)
        ]


def _note_backward(step: "weakref.ref[_Step]", gradient: Tensor | None) -> None:
    if (own := step()) is not None:
        own.note_backward()
