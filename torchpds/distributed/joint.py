"""The joint problem as one rank sees it: its own terms, and stand-ins for the others'."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._support.checks import Scalar, floating, refuse_tracing
from .._support.tensors import per_sample, rows, tensor
from ..core import balancing
from ..core.iteration import (
    DualSteps,
    Iteration,
    PaperDual,
    Position,
    Resolved,
    iterate,
    position_of,
    relocate,
)
from ..core.observers import Snapshot
from ..core.plans import with_first_step
from ..core.problem import Problem, terms_of
from ..core.states import Iterate, State, state_at, state_of
from ..core.steps import Steps, shape_steps
from ..core.validation import check_problem, check_start
from ..solving.convergence import residual_ahead
from ..solving.metric import column
from .network import Network
from .spread import Held, Spread, Term, collect
from .wire import Wire


class Joint(Problem):
    """Building it is a handshake: the ranks check that they agree, and say which terms exist.

    Outside this class, a state or an iterate holds this rank's tensors, and None elsewhere.
    """

    # Stand-ins, which act on `Spread` vectors in place of tensors.
    resolvents: tuple[Any, ...]
    composites: tuple[Any, ...]
    fields: tuple[Any, ...]

    def __init__(
        self, own: object, network: Network, x0: Tensor, options: Mapping[str, object]
    ) -> None:
        refuse_tracing("torchpds.distributed")
        if not isinstance(own, Problem):
            raise TypeError(f"Across processes, problem must be one Problem, not {type(own)}.")
        check_problem(own, network.scheme)
        check_start(floating(x0, "x0", user=network))
        for name, places in [
            ("resolvents", network.nodes),
            ("composites", network.composites),
            ("fields", network.fields),
        ]:
            if len(getattr(own, name)) > len(places):
                raise ValueError(
                    f"Rank {network.rank} has places for {len(places)} {name}, not "
                    f"{len(getattr(own, name))}; give each rank only its own terms."
                )
        self.own, self.network, self.x0 = own, network, x0
        self.wire = Wire(x0, network.timeout)
        self.agree(
            {
                "scheme": network.scheme.fingerprint,
                "placement of nodes and terms": network.fingerprint,
                "shape of x0": tuple(x0.shape),
                "dtype of x0": x0.dtype,
                "grad mode": torch.is_grad_enabled(),
                **options,
            }
        )
        resolvents = dict(zip(reversed(network.nodes), reversed(own.resolvents)))
        numbers = [len(own.composites), len(own.fields), 0 in resolvents]
        *counts, firsts = self.wire.gather(numbers).long().T.tolist()
        self.has_first = any(firsts)  # whether the first node has a resolvent
        self.resolvents = tuple(
            _Remote(self, rank, resolvents.get(i, _identity))
            for i, rank in enumerate(network.node_ranks)
        )
        self.composites = tuple(
            tuple(_Remote(self, rank, part) for part in pair or (None, None))
            for rank, pair in self._places(network.composite_ranks, counts[0], own.composites)
        )
        self.fields = tuple(
            _Remote(self, rank, field)
            for rank, field in self._places(network.field_ranks, counts[1], own.fields)
        )

    def agree(self, facts: Mapping[str, object]) -> None:
        """Raise the same ValueError on every rank, unless all have the same facts."""
        codes = self.wire.gather([zlib.crc32(repr(fact).encode()) for fact in facts.values()])
        for (name, fact), differs in zip(facts.items(), (codes != codes[0]).T):
            if differs.any():
                mine = {"scheme": self.network.scheme}.get(name, fact)
                raise ValueError(
                    f"Ranks 0 and {int(differs.nonzero()[0])} disagree on the {name} (here on rank "
                    f"{self.wire.rank}: {mine}); pass the same on every rank."
                )

    def _places(self, ranks: list[int], counts: list[int], own: Sequence[Any]) -> list[Any]:
        """Each place's rank and term, up to the last that is filled. An empty one has no rank."""
        places: list[Any] = []
        for k, rank in enumerate(ranks):
            index = ranks[:k].count(rank)
            filled, here = index < counts[rank], rank == self.wire.rank
            places.append((rank, own[index] if here else None) if filled else (None, None))
        while places and places[-1][0] is None:
            places.pop()
        return places

    def constants(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Every rank's constants. Gradients reach this rank's."""
        p, r = len(self.fields), len(self.composites)
        table = x.new_zeros(len(x), p + r, dtype=torch.float64)
        places = self.network.fields, [p + k for k in self.network.composites]
        for columns, values in zip(places, self.own.constants(x)):
            table[:, list(columns[: values.shape[1]])] = values
        table = self.wire.total(table) + (table - table.detach())
        return table[:, :p], table[:, p:]

    def share(self, schedule: Sequence[Steps]) -> list[Steps]:
        """Check that all ranks have these steps, and sum their gradients over the ranks."""
        values = [v for s in schedule for v in (s.gamma, s.relaxation, s.alpha, *s.eta)]
        table = torch.stack([tensor(v, self.x0).reshape(-1).expand(len(self.x0)) for v in values])
        tables = self.shared(table).unflatten(0, (len(schedule), -1))
        shaped = ([per_sample(row, self.x0) for row in own] for own in tables)
        return [Steps(gamma, tuple(eta), rate, alpha) for gamma, rate, alpha, *eta in shaped]

    def shared(self, table: Tensor) -> Tensor:
        """The same for any table that decides the steps. Gradients travel from now on."""
        sums = self.wire.gather(table.detach().nan_to_num(0, 0, 0).sum(1).tolist())
        if not torch.allclose(sums, sums[0], rtol=1e-5, atol=0):
            raise ValueError(
                "The ranks disagree on the steps; give all the same ones, or train them from the "
                "same start with the same optimiser."
            )
        if not torch.is_grad_enabled():
            return table
        return self.wire.track(table, [self.x0, *self._tensors()])

    def _tensors(self) -> list[Tensor]:
        modules = [term for term in terms_of(self.own) if isinstance(term, nn.Module)]
        return [v for m in modules for v in (*m.parameters(), *m.buffers()) if v.requires_grad]

    def begin(self, steps: Steps, state: State | None, first_step: bool = False) -> State:
        """The first state: from x0, where the duals may take a `first_step`, or from a user's."""
        x0: Any = Spread([Term(Held(set(range(self.wire.size)), self.x0))])
        if first_step and state is None:
            zero: Any = Spread()
            duals = tuple(
                PaperDual(B, L, DualSteps.of(eta, steps.relaxation, x0), zero, x0, L(x0))
                for (B, L), eta in zip(self.composites, steps.eta)
            )
            z = tuple(c * x0 for c in self.network.scheme.rows.c)
            return self._settled(state_of(with_first_step(Position(z, duals, steps), x0)))
        fresh = self._settled(state_at(self, self.network.scheme, steps, x0))
        if state is None:
            return fresh
        if not isinstance(state, State) or _shapes(state) != _shapes(fresh):
            raise ValueError(
                f"state does not fit rank {self.wire.rank}; pass each rank its own state, from the "
                "same network and problem."
            )
        z, w = (tuple(v if v is None else v.to(self.x0) for v in part) for part in state[:2])
        gamma = steps.gamma if state.gamma is None else state.gamma
        eta = steps.eta if state.eta is None else state.eta
        old = shape_steps(Steps(gamma, eta, 0, 0), len(w), self.x0)
        return self.relocated(old, steps, State(z, w))[0]

    def relocated(self, old: Steps, steps: Steps, state: State) -> tuple[State, Tensor | None]:
        """The state under other steps, and the first node's value, which has travelled for that."""
        position = position_of(self, old, *self._spread(state)[:2])
        position = relocate(self, self.network.scheme, position, steps)
        return self._settled(state_of(position)), position.first

    def advance(
        self, steps: Steps, state: State, first: Tensor | None = None
    ) -> tuple[State, Iteration]:
        """One iteration: the next state, and what `finish` and a review need."""
        position = position_of(self, steps, *self._spread(state)[:2])._replace(first=first)
        last = iterate(self, self.network.scheme, position)
        return self._settled(state_of(last.after)), last

    def variables(self, last: Iteration) -> list[Tensor]:
        """Those of a review. The ones that other ranks hold have no entries here."""
        network, spread = self.network, balancing.variables(self, self.network.scheme, last)
        ranks = [network.node_ranks[-1], *network.composite_ranks[: len(self.composites)]]
        ranks += network.z_ranks if network.scheme.nodes > 2 or self.has_first else []
        return [rows(self.x0)[:, :0] if v is None else v for v in self._collect(spread, ranks)]

    def snapshot(self, before: State, after: State, last: Iteration) -> Snapshot:
        """This rank's part of an iteration. It sends nothing."""

        def here(value: Any) -> Tensor:
            own = collect(value, self.wire.rank, self.network, self.wire)
            assert own is not None
            return own

        x, duals = here(last.nodes[self.network.nodes[-1]]), []
        with torch.no_grad():
            for k, (B, L) in zip(self.network.composites, self.own.composites):
                found = cast(PaperDual, last.after.duals[k]).last
                assert found is not None
                found, steps = Resolved(*map(here, found)), last.after.steps
                own = DualSteps.of(steps.eta[k], steps.relaxation, found.s)
                duals.append(PaperDual(B, L, own, found.s, last=found))
        old, new = ([z for z in state.z if z is not None] for state in (before, after))
        return Snapshot(self.own, last.after.steps, x, lambda: x, (), duals, old, new)

    def finish(self, last: Iteration, state: State) -> Iterate:
        """This rank's part of an iterate, with the last node's value relayed to every rank."""
        network, answer = self.network, [last.nodes[-1]]
        copies = [
            self._collect(answer, [rank])[0] for rank in network.route(network.node_ranks[-1])
        ]
        x = next(copy for copy in copies if copy is not None)
        nodes = (*self._collect(last.nodes[:-1], network.node_ranks), x)
        estimates = [dual.estimate() for dual in last.after.duals]
        nodes, duals = (
            tuple(v if v is None else self.wire.tie(v) for v in part)
            for part in (nodes, self._collect(estimates, network.composite_ranks))
        )
        self.wire.close()
        self.resolvents = self.composites = self.fields = ()  # they refer back to this object
        return Iterate(nodes, (), state, duals)  # type: ignore[arg-type]

    @torch.no_grad()
    def gap(self, steps: Steps, before: State, after: State, tol: float) -> Tensor:
        """The residual of an iteration, from a few numbers a sample on each rank."""
        scales: list[Scalar] = [1.0] * len(after.z)
        scales += [column(steps.gamma / eta, self.x0).sqrt() for eta in steps.eta]

        def parts(state: State) -> list[Tensor]:
            own = [scale * rows(v) for v, scale in zip(state.z + state.w, scales) if v is not None]
            return own or [rows(self.x0)[:, :0]]

        def advance(state: State) -> State:
            return self.advance(steps, state)[0]

        return residual_ahead(before, after, advance, tol, parts, self.wire.total)

    def _collect(self, values: Sequence[Any], ranks: Sequence[int]) -> tuple[Any, ...]:
        return tuple(collect(v, rank, self.network, self.wire) for v, rank in zip(values, ranks))

    def _settled(self, state: State) -> State:
        z, w = (
            self._collect(state.z, self.network.z_ranks),
            self._collect(state.w, self.network.composite_ranks),
        )
        return state._replace(z=z, w=w)

    def _spread(self, state: State) -> State:
        z: Any = tuple(Spread.at(rank, v) for rank, v in zip(self.network.z_ranks, state.z))
        w: Any = tuple(
            Spread() if L.rank is None else Spread.at(L.rank, v)
            for (_, L), v in zip(self.composites, state.w)
        )
        return state._replace(z=z, w=w)


class _Remote:
    """An operator that runs on one rank, which alone has `own`. With no rank it is zero."""

    cocoercive = True  # each rank has checked its own fields against the scheme

    def __init__(self, joint: Joint, rank: int | None, own: Any) -> None:
        self.joint, self.rank, self.own = joint, rank, own

    def __call__(self, value: Spread, *step: Scalar) -> Spread:
        return self._apply(value, lambda v: self.own(v, *(per_sample(s, v) for s in step)))

    def adjoint(self, value: Spread) -> Spread:
        return self._apply(value, lambda v: self.own.adjoint(v))

    def _apply(self, value: Spread, function: Callable[[Tensor], Tensor]) -> Spread:
        if self.rank is None:
            return Spread()
        argument = collect(value, self.rank, self.joint.network, self.joint.wire)
        return Spread.at(self.rank, None if argument is None else function(argument))


def _identity(v: Tensor, step: Scalar) -> Tensor:
    return v


def _shapes(state: State) -> list[object]:
    return [getattr(v, "shape", None) for v in (*state.z, None, *state.w)]
