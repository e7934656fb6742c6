"""The bodies of the operators: check a call, plan its memory, and hand it to a device."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..operators import check_rows, device_module, empty_gradients, only_wanted
from .layout import COLUMNS, ETA, MARGIN, WORK, Inputs, Outputs, Plan

# The backward pass keeps every state of a signal if they fit in this many bytes.
HISTORY_BYTES = 1 << 23


class Call(NamedTuple):
    inputs: Inputs
    outputs: Outputs
    graph: str
    kappa: float
    has_start: bool
    backward: bool
    weight_gradient: bool

    @property
    def agents(self) -> int:
        return self.inputs.steps.shape[2] - ETA

    def plan(self, width: int, work_rows: int, state_rows: int) -> Plan:
        """For blocks of `width`, and an iteration that needs so many rows of scratch memory."""
        given = self.inputs
        (batch, points), iterations = given.signal.shape, given.steps.shape[1]
        size = -(-points // width) * width
        pitch = size + 5 * 16  # an odd number of cache lines apart, so that rows do not collide
        fits = iterations * state_rows * pitch * given.signal.element_size() <= HISTORY_BYTES
        span = iterations if fits and iterations <= 64 else math.isqrt(iterations - 1) + 1
        states = span + 2 + (iterations - 1) // span if self.backward else 2
        table = (WORK + work_rows + states * state_rows) * pitch
        uniform = given.weight.shape[1] == given.mu.shape[1] == given.nu.shape[1] == 1
        return Plan(
            batch=batch,
            points=points,
            iterations=iterations,
            agents=self.agents,
            chain=int(self.graph != "star"),
            complete=int(self.graph == "complete"),
            has_start=int(self.has_start),
            plain=int(uniform and not self.weight_gradient),
            weight_wide=int(given.weight.shape[1] != 1),
            mu_wide=int(given.mu.shape[1] != 1),
            nu_wide=int(given.nu.shape[1] != 1),
            weight_stride=_stride(given.weight),
            mu_stride=_stride(given.mu),
            nu_stride=_stride(given.nu),
            steps_stride=_stride(given.steps),
            size=size,
            pitch=pitch,
            first_state=WORK + work_rows,
            state_rows=state_rows,
            span=span,
            table=table,
            scratch_size=table + -(-self.agents * COLUMNS // MARGIN) * MARGIN + 2 * MARGIN,
        )


def _stride(value: Tensor) -> int:
    return value.numel() // value.shape[0] if value.shape[0] > 1 else 0


def forward(*arguments: Any) -> Tensor:
    *tensors, graph, kappa, backend = arguments
    given = Inputs(*tensors)
    result = given.signal.new_empty(given.signal.shape)
    if result.numel():
        outputs = Outputs(*[result] * len(Outputs._fields))
        call = Call(_checked(given), outputs, graph, kappa, given.start is not None, False, False)
        device_module(__package__, backend).run(call)
    return result


def backward(
    gradient: Tensor,
    signal: Tensor,
    weight: Tensor,
    mu: Tensor,
    nu: Tensor,
    steps: Tensor,
    start: Tensor | None,
    lengths: Tensor | None,
    graph: str,
    kappa: float,
    backend: str,
    wanted: Sequence[bool] | None = None,
) -> tuple[Tensor, ...]:
    given = Inputs(signal, weight, mu, nu, steps, start, lengths)
    results = empty_gradients(gradient, (signal, weight, mu, nu, steps, start))
    if not gradient.numel():
        return only_wanted([result.zero_() for result in results], wanted)
    outputs = Outputs(gradient.to(signal.dtype).contiguous(), *results)
    for_weight = wanted is None or wanted[Inputs._fields.index("weight")]
    call = Call(_checked(given), outputs, graph, kappa, start is not None, True, for_weight)
    device_module(__package__, backend).run(call)
    return only_wanted(results, wanted)


def _checked(given: Inputs) -> Inputs:
    """Contiguous, and with a start and a length for each signal."""
    signal = given.signal.contiguous()
    batch, points = signal.shape
    for value, width in [(given.weight, points), (given.mu, points), (given.nu, points - 1)]:
        check_rows(value, signal, [width])
    check_rows(given.steps, signal, given.steps.shape[1:])
    start = signal if given.start is None else given.start.to(signal).expand_as(signal)
    if given.lengths is None:
        lengths = signal.new_full((batch,), points, dtype=torch.int32)
    else:
        lengths = given.lengths.clamp(0, points).to(signal.device, torch.int32).expand(batch)
    whole = given._replace(signal=signal, start=start, lengths=lengths)
    return Inputs(*[value.contiguous() for value in whole])
