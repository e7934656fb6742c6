"""Checkpoints whose recomputation sees the terms as the forward pass saw them.

By the time of the backward pass, `torch.func.functional_call` has taken its tensors back, and a
user may have assigned a weight. So every module that the computation can reach is put back as it
was. Any other change shows in the recomputed values, and raises.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.utils import checkpoint as torch_checkpoint

from .._support.checks import require, tracing
from .._support.once import one_call
from .._support.tensors import real_dtype

Result = TypeVar("Result")
Attributes = dict[str, object]
TABLES = ("_parameters", "_buffers", "_modules")  # in which a module keeps such attributes
DEEPEST, LONGEST = 8, 1000  # of the search for modules, outside modules
CHANGED = (
    'A term changed between the forward and the backward pass, so gradient="checkpoint" cannot '
    'recompute it; call backward before the change, or use gradient="unrolled".'
)


class Checkpointer:
    """Runs functions that depend on `root` without keeping their intermediate values."""

    def __init__(self, root: object) -> None:
        self.modules = [] if tracing() else reachable_modules(root)

    def __call__(
        self,
        function: Callable[..., Result],
        evidence: Callable[[Result], Sequence[Tensor]],
        *arguments: object,
    ) -> Result:
        """`evidence` picks the tensors of a result that any change of a term would alter."""
        if tracing():
            return torch_checkpoint.checkpoint(function, *arguments, use_reentrant=False)
        saved, expected = [_attributes(module) for module in self.modules], list[Tensor]()

        def run(*arguments: object) -> Result:
            if not expected:
                with one_call():
                    result = function(*arguments)
                expected.extend(value.detach() for value in evidence(result))
                return result
            with _restored(self.modules, saved), one_call():
                result = function(*arguments)
            for old, new in zip(expected, evidence(result)):
                _require_same(old, new.detach())
            return result

        with torch_checkpoint.set_checkpoint_early_stop(False):
            return torch_checkpoint.checkpoint(run, *arguments, use_reentrant=False)


def _require_same(old: Tensor, new: Tensor) -> None:
    """Up to rounding, as a GPU may add in another order."""
    if old.numel():
        slack = torch.finfo(real_dtype(old)).eps ** 0.75 * old.abs().nan_to_num(0, 0).max()
        require(~((new - old).abs() > slack), CHANGED, error=RuntimeError)


def _attributes(module: nn.Module) -> Attributes:
    return {name: dict(v) if name in TABLES else v for name, v in vars(module).items()}


def _differs(old: Attributes, new: Attributes) -> bool:
    return old.keys() != new.keys() or any(
        _differs(value, new[name]) if name in TABLES else value is not new[name]  # type: ignore[arg-type]
        for name, value in old.items()
    )


@contextlib.contextmanager
def _restored(modules: Sequence[nn.Module], saved: Sequence[Attributes]) -> Iterator[None]:
    present = [_attributes(module) for module in modules]
    try:
        _assign(modules, saved)
        yield
    finally:
        _assign(modules, present)


def _assign(modules: Sequence[nn.Module], states: Sequence[Attributes]) -> None:
    for module, state in zip(modules, states):
        if _differs(state, vars(module)):
            module.__dict__ = dict(state)
            module.__dict__ = _attributes(module)  # with tables of its own


def reachable_modules(root: object) -> list[nn.Module]:
    """The modules that an object refers to: by attributes, containers, closures and globals."""
    found, seen, waiting = [], {id(root)}, [(root, 0)]
    for item, depth in waiting:
        if isinstance(item, nn.Module):
            found.append(item)
        for other in _referents(item):
            further = 0 if isinstance(other, nn.Module) else depth + 1
            if id(other) not in seen and further <= DEEPEST:
                seen.add(id(other))
                waiting.append((other, further))
    return found


def _referents(item: object) -> list[object]:
    if isinstance(item, Tensor | type | ModuleType):
        return []
    if isinstance(item, nn.Module):  # whose plain attributes may hold a trainer, and all its data
        return [*item.children(), *filter(callable, vars(item).values())]
    if isinstance(item, MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, FunctionType):
        return _variables(item)
    if isinstance(item, list | tuple | dict):
        return list(item.values() if isinstance(item, dict) else item)[:LONGEST]
    return list(getattr(item, "__dict__", {}).values())


def _variables(function: FunctionType) -> list[object]:
    values: list[object] = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it has no value yet
            values.append(cell.cell_contents)
    codes = [function.__code__]
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
        values += [function.__globals__.get(name) for name in code.co_names]
    return values
