"""Every use of torch's private functions, so that a new torch release has one file to check."""

import inspect
from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

Function = TypeVar("Function", bound=Callable[..., object])
# The extension module, which links to the OpenMP runtime that torch uses.
NATIVE_LIBRARY = torch._C.__file__


def has_values(x: Tensor) -> bool:
    """Whether the tensor's entries can be read, which those of meta and fake tensors cannot."""
    return not (x.is_meta or (type(x) is not Tensor and is_fake(x)))


def is_plain(x: Tensor) -> bool:
    """Whether x is just its memory, with no subclass, dispatch mode, wrapper or lazy sign."""
    return not (torch._C._dispatch_isTensorSubclassLike(x) or x.is_neg() or x._is_zerotensor())


def in_func_transform() -> bool:
    """Whether a transform of torch.func is at work."""
    return torch._C._are_functorch_transforms_active()


def profiling() -> bool:
    return torch.autograd._profiler_enabled()


def in_backward() -> bool:
    return torch._C._current_graph_task_id() != -1


def after_backward(callback: Callable[[], None]) -> None:
    """From within a backward pass, have it call this when it ends."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def in_vmap() -> bool:
    levels = torch._C._functorch.get_interpreter_stack() or []
    return any(level.key() == torch._C._functorch.TransformType.Vmap for level in levels)


def in_forward_mode() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def in_autocast() -> bool:
    """torch's own test of all devices leaves out Apple's."""
    return torch._C._is_any_autocast_enabled() or torch.is_autocast_enabled("mps")


def saved_tensor_hooks() -> object:
    """What intercepts saved tensors, as a checkpoint does, or None."""
    return torch._C._autograd._top_saved_tensors_default_hooks(True)


def version(x: Tensor) -> object:
    """A value that changes when the tensor does. An inference tensor keeps no count of that."""
    return object() if x.is_inference() else x._version


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether a call of the module runs more than its `forward`, as pruning has it do."""
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
    )


def calling_modules() -> Iterator[torch.nn.Module]:
    """Those whose calls have led here, from the innermost."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code is torch.nn.Module._call_impl.__code__:
            yield frame.f_locals["self"]
        frame = frame.f_back


def unwrapped(x: Tensor) -> Tensor:
    """The plain tensor under torch.func's wrappers. Under vmap it has more axes than x."""
    while torch._C._functorch.is_functorch_wrapped_tensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return x


def assert_on_device(holds: Tensor, message: str) -> None:
    """A check that is part of the graph, and does not wait for the device."""
    torch._assert_async(holds, message)


def convolution_without_tf32(
    x: Tensor, kernel: Tensor, padding: list[int], groups: int, transposed: bool
) -> Tensor:
    """With a stride of 1. It takes cuDNN's other settings from torch, and changes none."""
    ones, zeros, cudnn = [1] * len(padding), [0] * len(padding), torch.backends.cudnn
    deterministic = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
    settings = cudnn.benchmark, deterministic, cudnn.enabled, False
    return torch._convolution(
        x, kernel, None, ones, padding, ones, transposed, zeros, groups, *settings
    )


def constant_when_compiled(function: Function) -> Function:
    """torch.compiler.assume_constant_result, without the second that importing it takes."""
    vars(function)["_dynamo_marked_constant"] = True
    return function
