"""Plain sentences about what is wrong with a call, each with a remedy."""

import math
from collections.abc import Iterator, Sequence

import torch

from ..layer import UnrolledPDS
from .calls import Call
from .pages import step_names

STALLED, SETTLED = 0.8, 3e-6  # the residual: beside an earlier one, and where it is only rounding
FAINT, FAINTEST = 1e-5, 1e-10  # a gradient beside the largest, with and without own parameters
DEAD = 1e-5  # a penalty's effect
FAR = 0.25  # the drift past K
SATURATED, SATURATED_GAMMA = 8.5, 6.0  # logits. Only γ has no reason to go near an end.


def alarms_for(call: Call, ready_made: bool) -> list[str]:
    """A `ready_made` denoiser has terms that its user may have turned off on purpose."""
    if call.broken is not None:
        return [
            f"A value is not finite, first in iteration {call.broken}. If that is the first, look "
            "for NaN or infinity in the inputs and the weights. Otherwise check your own terms "
            "with torchpds.verify, as a norm that is stated too low makes the iteration diverge."
        ]
    # The duals of an iteration that has stalled say nothing about the penalties.
    alarms = [*_of_gradients(call), *([*_of_residual(call)] or _of_penalties(call, ready_made))]
    if call.drift is not None and not call.drift <= FAR:
        alarms.append(
            f"Running on past K = {call.iterations}, to {call.later[-1].iteration} iterations, "
            f"moves the output by {call.drift:.0%} of its size, so it is far from the problem's "
            "solution. Raise the number of iterations, or add a loss on a later iterate."
        )
    return alarms + ([] if call.layer is None else list(_of_steps(call.layer)))


def about_parameters(names: Sequence[str]) -> str:
    listed = ", ".join(f"`{name}`" for name in names[:6])
    listed += f" and {len(names) - 6} more" * (len(names) > 6)
    return (
        f"No gradient reaches the parameter{'s' * (len(names) > 1)} {listed}. Look for a "
        ".detach(), .item() or float() on the way, or for a term that has no effect. If that is "
        "meant, call requires_grad_(False)."
    )


def _of_residual(call: Call) -> Iterator[str]:
    """A problem that changes need not settle, so there it looks past K."""
    readings = call.later if call.varies else call.readings + call.later
    if len(readings) < 3 or readings[-1].iteration - readings[0].iteration < 8:
        return
    first, last = max(readings[:2], key=lambda each: each.residual), readings[-1]
    middle = [each for each in readings if 2 * each.iteration <= last.iteration][-1:]
    if not call.varies and middle and last.residual > 0.05 and any(last.violations.values()):
        first = min(first, *middle, key=lambda each: each.residual)
    if last.residual > max(STALLED * first.residual, SETTLED):
        yield (
            f"The residual does not fall: it is {first.residual:.1e} at iteration "
            f"{first.iteration}, and {last.residual:.1e} at {last.iteration}. The steps may be too "
            "small, which a layer with no scheme avoids. Or the constraints may contradict each "
            "other, or a term of your own be wrong; try torchpds.solve and torchpds.verify."
        )


def _of_gradients(call: Call) -> Iterator[str]:
    """A converging iteration forgets its start, which matters if early ones have parameters."""
    if not call.gradients or call.layer is None:
        return
    if broken := [t for t, size in call.gradients.items() if not math.isfinite(size)]:
        yield (
            f"The gradient is not finite from iteration {max(broken)} back. If that is the last, "
            "look at the loss and at what follows this layer; otherwise at your own terms."
        )
        return
    own = call.varies or call.layer.per_iteration
    least = (FAINT if own else FAINTEST) * max(call.gradients.values())
    reached = min((t for t, size in call.gradients.items() if size > least), default=1)
    if reached > (1 + call.iterations / 3 if own else max(100, call.iterations / 2)):
        remedy = "add a loss on layer.iterates" if own else 'use gradient="implicit"'
        yield (
            f"Gradients vanish early: almost none reaches the first {reached - 1} of the "
            f"{call.iterations} iterations, so they learn nothing. Use fewer iterations, "
            f"or {remedy}."
        )


def _of_penalties(call: Call, ready_made: bool) -> Iterator[str]:
    names = dict.fromkeys(name for each in call.readings for name in each.penalties)
    readings = call.readings if call.varies else call.readings[-1:] + call.later[-1:]
    dead = []
    for name in names:
        own = [each.penalties[name] for each in readings if name in each.penalties]
        live = [each for each in own if each.weight > 0]
        if live and all(each.at_bound == 0 for each in live):
            yield (
                f"The penalty {name} erases everything: none of its duals reaches its bound, so it "
                f"drives all that it sees to zero, and its weight, {live[-1].weight:.3g}, gets "
                "almost no gradient. Start from a smaller weight, or scale the data up."
            )
        elif own and all(each.effect < DEAD and each.at_bound > 0.02 for each in live):
            dead.append(
                f"The penalty {name} is dead: its weight, {own[-1].weight:.3g}, is too small to "
                "change the output. Start from a larger one. If a network predicts it, end that "
                "with softplus or exp, and not with relu."
            )
    yield from dead if not ready_made or len(dead) == len(names) else ()


def _of_steps(layer: UnrolledPDS) -> Iterator[str]:
    if layer.fixed is not None:
        return
    logits = layer.raw.detach().abs().amax(0).to("cpu", torch.float32).tolist()
    stuck = [
        name
        for name, logit in zip(step_names(len(logits)), logits)
        if logit > (SATURATED_GAMMA if name == "gamma" else SATURATED)
    ]
    if stuck:
        yield (
            f"A step sits at its limit, where it gets almost no gradient: {', '.join(stuck)}. "
            "Lower the learning rate of the steps, and call the layer's reset_parameters(). If it "
            "returns there, it wants longer steps than converge, so add iterations."
        )
