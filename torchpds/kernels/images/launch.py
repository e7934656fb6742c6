"""The bodies of the operators."""

from collections.abc import Sequence

from torch import Tensor

from ..operators import check_rows, device_module, only_wanted
from ..signals.layout import GAMMA, RELAXATION
from .layout import STEP_COLUMNS, Tensors
from .units import divided, restore_gradients, units_of


def forward(
    image: Tensor,
    data_weight: Tensor,
    weight: Tensor,
    steps: Tensor,
    start: Tensor | None,
    isotropic: bool,
    backend: str,
) -> Tensor:
    if not image.numel():
        return image.new_empty(image.shape)
    given = _prepared(Tensors(image, data_weight, weight, steps, start))
    units = units_of(given, backend) if isotropic else None
    if units is None:
        return device_module(__package__, backend).forward(given, isotropic)
    return device_module(__package__, backend).forward(divided(given, units), True) * units.image


def backward(
    gradient: Tensor,
    image: Tensor,
    data_weight: Tensor,
    weight: Tensor,
    steps: Tensor,
    start: Tensor | None,
    isotropic: bool,
    backend: str,
    wanted: Sequence[bool] | None = None,
) -> tuple[Tensor, ...]:
    inputs = Tensors(image, data_weight, weight, steps, start)
    needs = Tensors(*(wanted or [True] * len(inputs)))
    results = Tensors(
        *(
            image.new_zeros(len(image), *(value.shape[1:] if value is not None and need else [0]))
            for value, need in zip(inputs, needs)
        )
    )
    if image.numel():
        given = _prepared(inputs)
        if (units := units_of(given, backend) if isotropic else None) is not None:
            given = divided(given, units)
        # Without a start of its own, the image is the start too.
        targets = results._replace(start=results.image) if start is None else results
        device_module(__package__, backend).backward(given, isotropic, gradient.to(image), targets)
        if needs.steps:
            results.steps[..., GAMMA] /= given.steps[..., GAMMA]
            results.steps[:, -1, RELAXATION] = 0
        if units is not None:
            restore_gradients(results, units)
    return only_wanted(results, wanted)


def _prepared(given: Tensors) -> Tensors:
    """With a row for each image, and a last λ of 1, which makes the last x the last node."""
    image, start = given.image, given.image if given.start is None else given.start
    for value in (given.data_weight, given.weight, start):
        check_rows(value, image, image.shape[1:])
    check_rows(given.steps, image, (given.steps.shape[1], STEP_COLUMNS))
    steps = given.steps.new_empty(len(image), given.steps.shape[1], STEP_COLUMNS).copy_(given.steps)
    steps[:, -1, RELAXATION] = 1
    data_weight, weight = given.data_weight.expand_as(image), given.weight.expand_as(image)
    return Tensors(image, data_weight, weight, steps, start.expand_as(image))
