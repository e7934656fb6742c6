"""From the readings of a call to its scalars, and to its charts by iteration."""

import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..layer import UnrolledPDS
from .calls import Call
from .drawing import Chart, Curve, charts
from .readings import Reading

MOST_TERMS = 6  # that get scalars of their own, of each kind


def step_names(count: int) -> list[str]:
    return ["alpha", "gamma", "relaxation", *(f"eta_{k}" for k in range(1, count - 2))]


def limits_of(layer: UnrolledPDS, steps: np.ndarray, iterations: np.ndarray) -> np.ndarray:
    """For rows of α, γ, λ and the ηₖ at iterations from 0. NaN stands for no fixed limit."""
    if layer.fixed is not None:
        return np.full_like(steps, np.nan)
    fractions = layer.fractions().numpy(force=True)
    fractions = fractions[np.minimum(iterations, len(fractions) - 1)]
    if layer.balance:  # one fraction serves every η, and γ's is a correction
        fractions = fractions[:, np.minimum(np.arange(steps.shape[1]), 3)]
    limits = steps / fractions[:, : steps.shape[1]]
    limits[:, 0] = 1
    limits[:, 1] *= np.nan if layer.balance else 1
    return limits


def _steps(call: Call) -> dict[str, Curve]:
    assert call.layer is not None
    iterations = np.array([each.iteration for each in call.readings])
    steps = np.array([each.steps for each in call.readings])
    limits = limits_of(call.layer, steps, iterations - 1)
    limits[:, 1] *= 1 if call.has_fields else np.nan
    columns = zip(step_names(3 + MOST_TERMS), steps.T, limits.T)
    return {name: Curve(iterations, own, limit.tolist()) for name, own, limit in columns}


def _at_bound(reading: Reading) -> dict[str, float]:
    return {name: each.at_bound for name, each in reading.penalties.items()} | reading.active


def _objective(reading: Reading) -> dict[str, float]:
    return {"total": sum(reading.values.values())} | reading.values if reading.values else {}


def scalars_of(call: Call) -> Iterator[tuple[str, float]]:
    """Those of the last iteration, but for the steps and the gradient."""
    if not call.readings:
        return
    last = call.readings[-1]
    yield "residual", last.residual
    weighted = next(
        (r for r in call.readings[::-1] if any(p.weight for p in r.penalties.values())), last
    )
    for tag, values in [
        ("objective", _objective(last)),
        ("violation", last.violations),
        ("duals at their bound", _at_bound(weighted)),
        ("weight", {name: each.weight for name, each in weighted.penalties.items()}),
    ]:
        yield from ((f"{tag}/{name}", v) for name, v in list(values.items())[:MOST_TERMS])
    for name, curve in _steps(call).items():
        yield f"steps/{name}", float(np.mean(curve.y))
        if curve.limit is not None and math.isfinite(limit := float(np.mean(curve.limit))):
            yield f"steps/{name}_limit", limit
    if call.gradients:
        yield "gradient/first iteration", call.gradients[min(call.gradients)]
        yield "gradient/last iteration", call.gradients[max(call.gradients)]
    if call.drift is not None:
        yield "drift past K", call.drift


def pictures_of(call: Call) -> Iterator[tuple[str, np.ndarray]]:
    if call.readings:
        yield "by iteration: residual, objective, gradient, steps", charts(list(_charts(call)))
    yield from call.gallery.pictures()


def _charts(call: Call) -> Iterator[Chart]:
    readings = call.readings + call.later

    def curves(values: Callable[[Reading], Mapping[str, float]]) -> dict[str, Curve]:
        table = [values(each) for each in readings]
        iterations = [each.iteration for each in readings]
        names = dict.fromkeys(name for row in table for name in row)
        return {n: Curve(iterations, [row.get(n, math.nan) for row in table]) for n in names}

    reached = sorted(call.gradients)
    gradient = {"": Curve(reached, [call.gradients[t] for t in reached])} if reached else {}
    for title, own, logarithmic in [
        ("residual; grey lies past K", curves(lambda each: {"": each.residual}), True),
        ("objective", curves(_objective), False),
        ("gradient that reaches each iteration", gradient, True),
        ("steps, and their dotted limits", _steps(call), True),
        ("share of the duals at their bound", curves(_at_bound), False),
        ("violation of constraints", curves(lambda each: each.violations), True),
    ]:
        if own:
            yield Chart(title, own, logarithmic, call.iterations)
