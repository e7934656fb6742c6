"""Step sizes: choosing them inside the admissible range, and checking given ones against it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.checks import Scalar, can_raise, real, require
from .._support.tensors import in_float64, matched, real_dtype, tensor, widened
from ..schemes import Scheme
from ..schemes.admissible import Edgewise
from .problem import Problem

# Fractions keep this far from 0 and 1, so that steps rounded to float32 stay admissible.
MARGIN = 1e-3


class Steps(NamedTuple):
    """The paper's γ, (ηₖ), λ and α. Each is a number, or a tensor with one value or one a sample.

    `eta[k]` is ηₖ; a single number stands for every k.
    """

    gamma: Scalar
    eta: Any
    relaxation: Scalar
    alpha: Scalar


class StepTable(NamedTuple):
    """Steps for many samples or iterations. Each has a last axis, which for η runs over k."""

    gamma: Tensor
    eta: Tensor
    relaxation: Tensor
    alpha: Tensor


torch.serialization.add_safe_globals([Steps])


def from_fractions(
    scheme: Scheme, fractions: Tensor, lipschitz: Tensor, norms: Tensor
) -> StepTable:
    """Steps from fractions of their range: α, then γ given α, λ given α, and η given α and γ.

    The last axis of `fractions` holds those of α, γ, λ, η₁, η₂, …, and that of the constants
    runs over the terms. Leading axes broadcast.

    Where the condition sets no bound, any positive value will do. With no fields, γ is the odds
    of its fraction, times 10; a constant that is 0 counts as 1 for its own step's scale.
    """
    limits, r = scheme.limits, int(norms.shape[-1])
    alpha, gamma, relaxation, eta, _ = fractions.split(
        [1, 1, 1, r, int(fractions.shape[-1]) - 3 - r], -1
    )
    alpha = alpha_from(scheme, alpha)
    if lipschitz.shape[-1]:
        unbounded = lipschitz.amax(-1, keepdim=True) == 0
        gamma = gamma / limits.field_load(alpha, lipschitz + unbounded)
    else:
        gamma = 10 * gamma / (1 - gamma)
    if r:
        eta = eta * largest_etas(scheme, alpha, gamma, lipschitz, norms, norms.detach().sign())
    return StepTable(gamma, eta, relaxation * (1 - alpha), alpha)


def alpha_from(scheme: Scheme, fraction: Tensor) -> Tensor:
    lowest = scheme.limits.lowest_alpha
    return lowest + (1 - lowest) * fraction if lowest else fraction


def largest_etas(
    scheme: Scheme, alpha: Tensor, gamma: Tensor, lipschitz: Tensor, norms: Tensor, shares: Tensor
) -> Tensor:
    """The ηₖ that together fill the range, with the given shares where they compete."""
    budgets = scheme.limits.budgets(alpha, gamma, lipschitz, shares)
    return budgets * (1 + alpha) / (gamma * (norms.square() + (norms == 0)))


def paper_steps(
    problem: Problem,
    scheme: Scheme,
    x0: Tensor,
    gamma: float = 0.1,
    eta: float = 0.9,
    relaxation: float = 0.9,
    alpha: float = 0.1,
) -> Steps:
    """The steps of the paper's section 5: fractions of its own bounds for Example 4.4.

    Those bounds take the worst edge, so they can be narrower than the admissible range.
    """
    limits, (lipschitz, norms) = scheme.limits, problem.constants(x0)
    if not isinstance(limits, Edgewise) or not problem.fields:
        raise ValueError(
            "The paper's bounds need a field, and a complete graph or a tree; give Steps instead."
        )
    alphas = norms.new_full((1, 1), alpha)
    gammas = gamma / limits.field_load(alphas, lipschitz + (lipschitz == 0).all(-1, keepdim=True))
    capacities = norms.new_tensor(limits.capacities[: norms.shape[1]])
    if problem.composites and limits.complete:  # the complete graph shares one η
        norms = norms.amax(-1, keepdim=True)
    room = (1 + alpha) * (limits.kappa + alpha) * (1 - gamma) * capacities
    etas = eta * room / (gammas * (norms.square() + (norms == 0)))
    table = (gammas, etas, relaxation * (1 - alphas), alphas)
    return unpack(StepTable(*(values[:, None] for values in table)), widened(x0))[0]


def unpack(table: StepTable, like: Tensor) -> list[Steps]:
    """Steps shaped (samples, iterations, terms) as a list, ready to multiply `like`."""
    columns = zip(*(by_iteration(values, like) for values in table))
    return [
        Steps(gamma, eta, relaxation, alpha) for (gamma,), eta, (relaxation,), (alpha,) in columns
    ]


def by_iteration(values: Tensor, like: Tensor) -> list[tuple[Tensor, ...]]:
    """Each iteration's values in a table (samples, iterations, terms), ready to multiply `like`."""
    iterations, terms = int(values.shape[1]), int(values.shape[2])
    shape = () if values.shape[0] == 1 else (values.shape[0], *[1] * (like.ndim - 1))
    flat = matched(values, like).reshape(*shape, iterations * terms).unbind(-1)
    return [flat[t * terms : (t + 1) * terms] for t in range(iterations)]


def shape_steps(steps: Steps, composites: int, like: Tensor) -> Steps:
    """A user's steps, with one η for each composite and tensors that can multiply `like`."""
    if not isinstance(steps, Steps):
        raise TypeError(f"steps must be Steps(gamma, eta, relaxation, alpha), not {steps!r}.")

    def shaped(value: object, name: str) -> Scalar:
        value = real(value, name)
        if not isinstance(value, Tensor):
            return value
        if value.numel() == 1:
            return matched(value, like).reshape(())
        if value.numel() != like.shape[0]:
            raise ValueError(
                f"{name} must have one value, or one for each of the {like.shape[0]} samples, "
                f"not shape {tuple(value.shape)}."
            )
        return matched(value, like).reshape(-1, *[1] * (like.ndim - 1))

    eta = steps.eta if is_sequence(steps.eta) else [steps.eta] * composites
    if len(eta) < composites:
        raise ValueError(f"eta needs a value for each of {composites} composites, not {len(eta)}.")
    return Steps(
        shaped(steps.gamma, "gamma"),
        tuple(shaped(eta[k], "eta") for k in range(composites)),
        shaped(steps.relaxation, "relaxation"),
        shaped(steps.alpha, "alpha"),
    )


def is_sequence(eta: object) -> bool:
    return isinstance(eta, tuple | list) or getattr(eta, "ndim", 0) > 0


def check(scheme: Scheme, steps: Steps, lipschitz: Tensor, norms: Tensor, like: Tensor) -> Steps:
    """The shaped steps, if they are admissible. If not, a ValueError gives the limit."""
    limits, lipschitz, norms = scheme.limits, lipschitz.detach(), norms.detach()
    gamma, relaxation, alpha = (
        _columns([v], norms) for v in (steps.gamma, steps.relaxation, steps.alpha)
    )
    lowest = limits.lowest_alpha
    verdicts = [
        _within(gamma, "gamma", gamma > 0, "positive"),
        _within(
            alpha, "alpha", (alpha >= lowest) & (alpha < 1), f"at least {lowest:g} and below 1"
        ),
        _within(relaxation, "relaxation", relaxation > 0, "positive"),
        _below(relaxation, "relaxation", 1 - alpha, relaxation >= 1 - alpha, "lower it or alpha"),
    ]
    # The limit itself is admissible, so allow for the rounding of steps and constants.
    shrunk = gamma * (1 - (1e-12 if real_dtype(like) == torch.float64 else 1e-6))
    remedy = "lower it, or raise alpha or the scheme's kappa"
    if lipschitz.shape[-1]:
        load = limits.field_load(alpha, lipschitz)
        verdicts.append(_below(gamma, "gamma", 1 / load, shrunk * load > 1, remedy))
    if norms.shape[-1]:
        eta = _columns(steps.eta, norms)
        verdicts.append(_within(eta, "eta", eta > 0, "positive"))
        loads = limits.loads(alpha, shrunk, lipschitz, shrunk * eta * norms.square() / (1 + alpha))
        verdicts.append(_below(eta, "eta", eta / loads, loads > 1, f"lower gamma, or {remedy}"))
    if can_raise(norms):
        return steps
    admissible = torch.stack([verdict.all() for verdict in verdicts]).all()
    return steps._replace(gamma=torch.where(admissible, tensor(steps.gamma, like), torch.nan))


def _columns(values: Sequence[Scalar], like: Tensor) -> Tensor:
    tensors = [in_float64(v, like).detach() for v in values]
    return torch.stack(torch.broadcast_tensors(*[value.reshape(-1) for value in tensors]), -1)


def _within(value: Tensor, name: str, holds: Tensor, condition: str) -> Tensor:
    holds = holds & value.isfinite()
    require(holds, f"{name} must be {condition}.", lambda: f"Got {value[~holds][0]:.6g}.")
    return holds


def _below(value: Tensor, name: str, limit: Tensor, beyond: Tensor, remedy: str) -> Tensor:
    def detail() -> str:
        sample, k = beyond.nonzero()[0].tolist()
        got, most = (float(v.expand_as(beyond)[sample, k]) for v in (value, limit))
        label = f"eta[{k}]" if name == "eta" else name
        return f"Got {label} = {got:.6g}, and the limit is {most if most > 1e-20 else 0:.6g}."

    require(~beyond, f"{name} is outside the admissible range; {remedy}.", detail)
    return ~beyond
