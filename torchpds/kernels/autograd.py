"""Ties an operator to its backward operator.

First derivatives come from the backward kernel. Its own derivatives come from a reference: the
same function, in PyTorch operations.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._support.torch_internals import in_func_transform, is_plain
from .operators import run, unobserved


def differentiable(
    operator: Any, backward_operator: Any, reference: Callable[..., Tensor], tensors: int
) -> Callable[..., Tensor]:
    """The operator as a function that every kind of differentiation and tracing can see through.

    Its first `tensors` arguments are tensors or None, and `reference` takes the same arguments.
    """

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[:tensors])
        ctx.options = inputs[tensors:]

    def backward(ctx: Any, gradient: Tensor, kernel: Any = backward_operator) -> Any:
        saved, wanted = ctx.saved_tensors, tuple(ctx.needs_input_grad[:tensors])
        results = kernel(gradient, *saved, *ctx.options, wanted)
        summed = [
            result.sum_to_size(value.shape) if needed else None
            for result, value, needed in zip(results, saved, wanted)
        ]
        return *summed, *[None] * (len(ctx.needs_input_grad) - len(summed))

    def save_again(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*inputs[: 1 + tensors])
        *ctx.options, ctx.wanted = inputs[1 + tensors :]

    def double_backward(ctx: Any, *cotangents: Tensor) -> Any:
        gradient, *inputs = ctx.saved_tensors
        present = [i for i in range(len(cotangents)) if inputs[i] is not None]
        wanted = [i for i in present if ctx.wanted is None or ctx.wanted[i]]

        def function(*values: Tensor) -> Tensor:
            return reference(*_replaced(inputs, present, values), *ctx.options)

        def first_order(gradient: Tensor, *values: Tensor) -> Any:
            by_row = (value.expand(len(gradient), *value.shape[1:]) for value in values)
            results = dict(zip(present, torch.func.vjp(function, *by_row)[1](gradient)))
            return [results[i] for i in wanted]

        pullback = torch.func.vjp(first_order, gradient, *(inputs[i] for i in present))[1]
        of_gradient, *of_inputs = pullback([cotangents[i] for i in wanted])
        return of_gradient, *_replaced([None] * len(ctx.needs_input_grad[1:]), present, of_inputs)

    torch.library.register_autograd(operator, backward, setup_context=save)
    torch.library.register_autograd(backward_operator, double_backward, setup_context=save_again)

    # The same formulas again, in the form that torch.func accepts.
    class Backward(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda *inputs: backward_operator(*inputs))
        setup_context = staticmethod(save_again)
        backward = staticmethod(double_backward)

    class Forward(torch.autograd.Function):
        generate_vmap_rule = True
        forward = staticmethod(lambda *inputs: operator(*inputs))
        setup_context = staticmethod(save)

        @staticmethod
        def backward(ctx: Any, gradient: Tensor) -> Any:
            return backward(ctx, gradient, Backward.apply)

    # And in the form that costs least, for eager calls.
    class Eager(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *inputs: Any) -> Tensor:
            save(ctx, inputs, None)
            return run(operator, *inputs)

        @staticmethod
        def backward(ctx: Any, gradient: Tensor) -> Any:
            again = torch.is_grad_enabled()
            return backward(ctx, gradient, backward_operator if again else run_backward)

    run_backward = functools.partial(run, backward_operator)

    def call(*arguments: Any) -> Tensor:
        if unobserved(arguments):
            return Eager.apply(*arguments) if torch.is_grad_enabled() else run(operator, *arguments)
        transformed = not torch.compiler.is_compiling() and in_func_transform()
        return (Forward.apply if transformed else operator)(*arguments)

    return call


def eager_differentiable(
    operator: Any, backward_operator: Any, reference: Callable[..., Tensor]
) -> Callable[..., Tensor]:
    """Like `differentiable` at less cost a call, for eager calls whose first argument learns."""

    class Function(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, parameter: Tensor, *others: Any) -> Tensor:
            ctx.save_for_backward(parameter)
            ctx.others = others
            return run(operator, parameter, *others)

        @staticmethod
        def backward(ctx: Any, gradient: Tensor) -> Any:
            (parameter,), others = ctx.saved_tensors, ctx.others
            if torch.is_grad_enabled():
                (result,) = torch.func.vjp(lambda v: reference(v, *others), parameter)[1](gradient)
            else:
                result = run(backward_operator, gradient, parameter, *others)
            return result, *[None] * len(others)

    def call(*arguments: Any) -> Tensor:
        return Function.apply(*arguments) if torch.is_grad_enabled() else run(operator, *arguments)

    return call


def eager_with_results(
    operator: Any,
    backward_operator: Any,
    reference: Callable[..., Sequence[Tensor]],
    tensors: int,
    keeps_first: bool = False,
) -> Callable[..., Sequence[Tensor]]:
    """For eager calls of an operator with several results, and `tensors` differentiable arguments.

    The backward operator takes the results' gradients, the first result if it `keeps_first`, the
    arguments, and which gradients are wanted. It returns an empty tensor for one that is zero.
    """

    class Function(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *arguments: Any) -> tuple[Tensor, ...]:
            results = tuple(run(operator, *arguments))
            ctx.save_for_backward(results[0] if keeps_first else None, *arguments[:tensors])
            ctx.options = arguments[tensors:]
            ctx.set_materialize_grads(False)
            return results

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor | None) -> Any:
            (first, *inputs), wanted = ctx.saved_tensors, ctx.needs_input_grad[:tensors]
            given = {i: gradient for i, gradient in enumerate(gradients) if gradient is not None}
            none, places = (
                [None] * len(ctx.needs_input_grad),
                [i for i, w in enumerate(wanted) if w],
            )
            if not given:
                return tuple(none)
            if not torch.is_grad_enabled() and all(map(is_plain, given.values())):
                found = run(backward_operator, *gradients, first, *inputs, *ctx.options, wanted)
                places = [i for i in places if found[i].numel()]
                return tuple(_replaced(none, places, [found[i] for i in places]))

            def function(*values: Tensor) -> list[Tensor]:
                results = reference(*_replaced(inputs, places, values), *ctx.options)
                return [results[i] for i in given]

            pullback = torch.func.vjp(function, *(inputs[i] for i in places))[1]
            return tuple(_replaced(none, places, pullback(list(given.values()))))

    def call(*arguments: Any) -> Sequence[Tensor]:
        return Function.apply(*arguments) if torch.is_grad_enabled() else run(operator, *arguments)

    return call


def _replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    new = dict(zip(places, values))
    return [new.get(place, item) for place, item in enumerate(items)]
