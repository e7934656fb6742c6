"""The torch.library operators.

Every tensor has one row, or one for each signal or image. Weights and penalties have size 1 along
an axis, or a value for each position. `steps` is (rows, iterations, 2 + agents): γ, λ, the ηₖ.

A backward operator returns a row for each signal whatever its inputs had, for the caller to sum.
`wanted` says which of those gradients to compute; the others come back with no columns.
"""

import functools
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import torch
from torch import Tensor

from .._support.checks import tracing, transformed
from .._support.torch_internals import is_plain, profiling

_library = torch.library.Library("torchpds", "DEF")
_bodies: dict[Any, Callable[..., Any]] = {}


def unobserved(arguments: Sequence[Any]) -> bool:
    """Whether this is an eager call on plain tensors, which needs nothing of torch's dispatcher."""
    if tracing() or transformed() or profiling():
        return False
    return all(is_plain(value) for value in arguments if isinstance(value, Tensor))


def takes_as_it_is(parameter: Tensor, like: Tensor) -> bool:
    """Whether a module's parameter can go straight to a kernel that works on `like`."""
    if tracing() or transformed() or type(parameter) not in (Tensor, torch.nn.Parameter):
        return False
    return parameter.dtype == like.dtype and parameter.device == like.device


def run(operator: Any, *arguments: Any) -> Any:
    """Call an operator, for no gradient. The dispatcher can cost more than a small kernel does."""
    return (_bodies[operator] if unobserved(arguments) else operator)(*arguments)


@functools.cache
def device_module(package: str, backend: str) -> Any:
    """A job's entry points for the backend "numba" or "triton"."""
    return import_module(f"{package}.{'cpu' if backend == 'numba' else 'cuda'}")


def check_rows(value: Tensor, like: Tensor, shape: Sequence[int]) -> None:
    """The kernels take raw pointers, so a tensor that does not fit must not reach them."""
    pairs = zip(value.shape, (like.shape[0], *shape))
    fits = value.ndim == len(shape) + 1 and all(have in (1, want) for have, want in pairs)
    alike = value.dtype == like.dtype and value.device == like.device
    if not (fits and alike and like.dtype in (torch.float32, torch.float64)):
        raise ValueError("The kernel's inputs disagree; call it through a torchpds module.")


def empty_gradients(gradient: Tensor, inputs: Sequence[Tensor | None]) -> list[Tensor]:
    shapes = [(0,) if value is None else value.shape[1:] for value in inputs]
    return [gradient.new_empty(gradient.shape[0], *shape) for shape in shapes]


def only_wanted(gradients: Sequence[Tensor], wanted: Sequence[bool] | None) -> tuple[Tensor, ...]:
    return tuple(
        value if keep else value.new_empty(value.shape[0], 0)
        for value, keep in zip(gradients, wanted or [True] * len(gradients))
    )


def like_steps(logits: Tensor, iterations: int, *options: Any) -> Tensor:
    return logits.new_empty(1, iterations, logits.shape[1] - 1)  # α is no step


def _like_first(first: Tensor, *others: Any) -> Tensor:
    return first.new_empty(first.shape)


def _fold_batch(operator: Any) -> Any:
    """A vmap rule: the mapped axis joins the rows."""

    def rule(info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
        stacks = [
            value.movedim(axis, 0) if axis is not None else value[None]
            for value, axis in zip(arguments, axes)
            if isinstance(value, Tensor)
        ]
        shape = (info.batch_size, stacks[0].shape[1])
        folded = (stack.expand(*shape, *stack.shape[2:]).flatten(0, 1) for stack in stacks)
        result = operator(*(next(folded) if isinstance(v, Tensor) else v for v in arguments))
        if isinstance(result, Tensor):
            return result.unflatten(0, shape), 0
        return tuple(part.unflatten(0, shape) for part in result), (0,) * len(result)

    return rule


def _define(name: str, signature: str, body: str, fake: Callable[..., Any] | None = None) -> Any:
    """An operator whose body, such as "exact.launch.forward", is imported at its first call."""
    module, _, function = f"{__package__}.{body}".rpartition(".")

    load = functools.cache(lambda: getattr(import_module(module), function))

    def call(*arguments: Any) -> Any:
        return load()(*arguments)

    _library.define(name + signature)
    operator = getattr(torch.ops.torchpds, name).default
    _library.impl(name, call, "CompositeExplicitAutograd")
    _bodies[operator] = call
    if fake is not None:
        torch.library.register_fake(operator, fake, lib=_library)
        torch.library.register_vmap(operator, _fold_batch(operator), lib=_library)
    return operator


def _define_with_backward(name: str, inputs: str, gradients: int, home: str) -> tuple[Any, Any]:
    """An operator, and the one that gives the gradients of its first few inputs."""
    count = len(inputs.split(","))

    def like_inputs(gradient: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
        wanted = arguments[count] if len(arguments) > count else None
        return only_wanted(empty_gradients(gradient, arguments[:gradients]), wanted)

    results = ", ".join(["Tensor"] * gradients)
    signature = f"(Tensor gradient, {inputs}, bool[]? wanted=None) -> ({results})"
    return (
        _define(name, f"({inputs}) -> Tensor", f"{home}.forward", _like_first),
        _define(f"{name}_backward", signature, f"{home}.backward", like_inputs),
    )


def _like_lasso(gradient: Tensor, x: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    *inputs, wanted = arguments
    return only_wanted(empty_gradients(gradient, inputs), wanted)


_LASSO = "Tensor signal, Tensor weight, Tensor mu, Tensor nu"
exact = _define(
    "exact", f'({_LASSO}, str backend="numba") -> Tensor', "exact.launch.forward", _like_first
)
exact_backward = _define(
    "exact_backward",
    f"(Tensor gradient, Tensor x, {_LASSO}, bool[] wanted) -> (Tensor, Tensor, Tensor, Tensor)",
    "exact.cpu.backward",
    _like_lasso,
)
denoise, denoise_backward = _define_with_backward(
    "denoise",
    f"{_LASSO}, Tensor steps, Tensor? start, Tensor? lengths, str graph, float kappa, str backend",
    6,
    "signals.launch",
)
smooth, smooth_backward = _define_with_backward(
    "smooth",
    "Tensor image, Tensor data_weight, Tensor weight, Tensor steps, Tensor? start, "
    "bool isotropic, str backend",
    5,
    "images.launch",
)

# These two take a module's parameters as they are, and serve only plain eager calls.
_WEIGHT = "Tensor raw, Tensor scale, str backend"
weight = _define(
    "weight",
    f"({_WEIGHT}) -> Tensor",
    "parameters.launch.weight",
    lambda raw, *_: raw.new_empty(1, 1),
)
weight_backward = _define(
    "weight_backward",
    f"(Tensor gradient, {_WEIGHT}) -> Tensor",
    "parameters.launch.weight_backward",
    lambda gradient, raw, *_: raw.new_empty(1),
)
_STEPS = "Tensor logits, int iterations, bool complete, float kappa, float norm, float margin"
steps = _define(
    "steps", f"({_STEPS}, str backend) -> Tensor", "parameters.launch.steps", like_steps
)
steps_backward = _define(
    "steps_backward",
    f"(Tensor gradient, {_STEPS}, str backend) -> Tensor",
    "parameters.launch.steps_backward",
    lambda gradient, logits, *_: logits.new_empty(logits.shape),
)

# So do these, which `filters/functions.py` describes.
_DUAL_STEP = (
    "Tensor point, Tensor? move, Tensor? dual, Tensor radius, Tensor filters, "
    "Tensor? next_filters, Tensor eta, Tensor relaxation, str boundary, bool grouped, bool coarse"
)
dual_step = _define("dual_step", f"({_DUAL_STEP}) -> (Tensor, Tensor)", "filters.cpu.dual_step")
dual_step_backward = _define(
    "dual_step_backward",
    f"(Tensor? d_stepped, Tensor? d_force, Tensor? stepped, {_DUAL_STEP}, bool[] wanted) "
    "-> Tensor[]",
    "filters.cpu.dual_step_backward",
)
_ENERGY = "Tensor image, Tensor filters, str boundary"
energy = _define("energy", f"({_ENERGY}) -> Tensor[]", "filters.cpu.energy")
energy_backward = _define(
    "energy_backward",
    f"(Tensor d_energy, Tensor? unused, {_ENERGY}, bool[] wanted) -> Tensor[]",
    "filters.cpu.energy_backward",
)

# And these, which `graphs/dual.py` describes.
edge_lengths = _define(
    "edge_lengths", "(Tensor x, Tensor ends) -> Tensor[]", "graphs.cpu.edge_lengths"
)
edge_lengths_backward = _define(
    "edge_lengths_backward",
    "(Tensor gradient, Tensor lengths, Tensor x, Tensor ends, bool[] wanted) -> Tensor[]",
    "graphs.cpu.edge_lengths_backward",
)
_EDGE_STEP = (
    "Tensor point, Tensor move, Tensor dual, Tensor radius, Tensor eta, Tensor share, "
    "Tensor relaxation, Tensor ends"
)
edge_step = _define("edge_step", f"({_EDGE_STEP}) -> (Tensor, Tensor)", "graphs.cpu.edge_step")
edge_step_backward = _define(
    "edge_step_backward",
    f"(Tensor? d_stepped, Tensor? d_force, Tensor? unused, {_EDGE_STEP}, bool[] wanted) "
    "-> Tensor[]",
    "graphs.cpu.edge_step_backward",
)
