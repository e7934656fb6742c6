"""Work that every iteration would repeat, such as a learned weight's value, done once in a call.

A result carries its gradient, so it must not outlive the call. That is why it is kept here, and
not on the term that asks for it.
"""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

from .checks import tracing, transformed
from .torch_internals import saved_tensor_hooks, version

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Kept(NamedTuple):
    key: list[object]
    arguments: tuple[object, ...]  # held, so that no other tensor gets their addresses
    result: object


class _Call(NamedTuple):
    hooks: object
    kept: weakref.WeakKeyDictionary[torch.nn.Module, dict[object, _Kept]]


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


def one_call() -> contextlib.AbstractContextManager[None]:
    """Inside, `once` keeps its results. A compiler merges repeated work by itself."""
    return contextlib.nullcontext() if tracing() else _keeping()


@contextlib.contextmanager
def _keeping() -> Iterator[None]:
    token = _call.set(_Call(saved_tensor_hooks(), weakref.WeakKeyDictionary()))
    try:
        yield
    finally:
        _call.reset(token)


def once(
    owner: torch.nn.Module,
    function: Callable[Arguments, Result],
    *arguments: Arguments.args,
    **named: Arguments.kwargs,
) -> Result:
    """The function's result, which is the owner's last one if the arguments have not changed."""
    call = None if tracing() or transformed() or named else _call.get()
    # A checkpoint that was opened within the call must do the same work when it runs again.
    if call is None or call.hooks != saved_tensor_hooks() or not isinstance(owner, Hashable):
        return function(*arguments, **named)
    key: list[object] = [(id(v), version(v)) if isinstance(v, Tensor) else v for v in arguments]
    key.append(torch.is_grad_enabled())
    own = call.kept.setdefault(owner, {})
    if function not in own or own[function].key != key:
        own[function] = _Kept(key, arguments, function(*arguments, **named))
    return cast(Result, own[function].result)
