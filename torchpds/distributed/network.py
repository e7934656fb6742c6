"""Which rank holds what, and which ranks may exchange vectors."""

import os
import zlib
from collections.abc import Sequence
from datetime import timedelta

import numpy as np
import torch
import torch.distributed as dist

from .._support.checks import count, nonnegative
from .._support.migration import Upgradable
from ..core.validation import check_scheme
from ..schemes import Scheme
from ..schemes.assumptions import Array


class Network(Upgradable):
    """A scheme, laid out over the ranks. Every rank builds the same one.

    It joins torchrun's process group, unless you have joined one: gloo for CPU tensors, and where
    torch has it NCCL for CUDA tensors, on the GPU of the local rank. Two ranks are neighbours if N
    joins two of their nodes.

    Args:
        nodes: the rank of each node. By default, each rank has a block of them.
        composites, fields: the rank of each place for a term. By default a term is with the
            first node that uses it. Where that is one node for all, as on the ring, they are
            dealt out in turn.
        timeout: how many seconds to wait for another rank.

    Attributes:
        rank, size: this process's rank, and how many there are.
        nodes, composites, fields: the places that this rank holds. Its `Problem` lists their
            terms in this order, and is padded with zero operators as usual.
        node_ranks, composite_ranks, field_ranks, z_ranks: the rank that holds each.
    """

    def __init__(
        self,
        scheme: Scheme,
        nodes: Sequence[int] | None = None,
        composites: Sequence[int] | None = None,
        fields: Sequence[int] | None = None,
        timeout: float = 60.0,
    ) -> None:
        check_scheme(scheme)
        self.scheme, self.timeout = scheme, float(nonnegative(timeout, "timeout"))
        if self.timeout < 1e-3:
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout}.")
        _join(self.timeout)
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        blocks = [i * self.size // scheme.nodes for i in range(scheme.nodes)]
        self.node_ranks = self._ranks(nodes, "nodes", blocks)
        if len(set(self.node_ranks)) < self.size:
            raise ValueError(
                f"Each of the {self.size} ranks needs a node, but those of {scheme.name} are on "
                f"ranks {self.node_ranks}; use a larger scheme, or fewer processes."
            )
        self.composite_ranks = self._ranks(composites, "composites", self._first_users(scheme.H))
        self.field_ranks = self._ranks(fields, "fields", self._first_users(scheme.P))
        # A z lives with the second node that reads it, which on a tree is the edge's agent.
        self.z_ranks = [
            self.node_ranks[np.flatnonzero(column)[:2].max(initial=0)] for column in scheme.M.T
        ]
        places = self.node_ranks, self.composite_ranks, self.field_ranks
        self.nodes, self.composites, self.fields = (
            tuple(i for i, rank in enumerate(ranks) if rank == self.rank) for ranks in places
        )
        self.fingerprint = zlib.crc32(repr(places).encode())
        self._neighbours: list[set[int]] = [set() for _ in range(self.size)]
        for i, j in zip(*np.nonzero(abs(scheme.N) + abs(scheme.N.T))):
            self._neighbours[self.node_ranks[i]].add(self.node_ranks[j])
        self._routes: dict[int, dict[int, int]] = {}

    def _ranks(self, given: Sequence[int] | None, name: str, default: list[int]) -> list[int]:
        ranks = default if given is None else [count(rank, name, 0) for rank in given]
        if len(ranks) != len(default) or any(rank >= self.size for rank in ranks):
            raise ValueError(
                f"{name} must give a rank below {self.size} for each of the {len(default)} places "
                f"of {self.scheme.name}, not {ranks}."
            )
        return ranks

    def _first_users(self, matrix: Array) -> list[int]:
        users = [int(np.flatnonzero(column)[0]) for column in matrix.T]
        if len(users) > 1 and len(set(users)) == 1:
            return [k % self.size for k in range(len(users))]
        return [self.node_ranks[user] for user in users]

    def route(self, target: int) -> dict[int, int]:
        """Each rank's next hop on a shortest path to the target, from the nearest rank outward."""
        if target not in self._routes:
            hops, queue = {target: target}, [target]
            for rank in queue:
                further = sorted(self._neighbours[rank] - hops.keys())
                hops |= dict.fromkeys(further, rank)
                queue += further
            self._routes[target] = hops
        return self._routes[target]

    def __repr__(self) -> str:
        return f"Network({self.scheme}, rank={self.rank} of {self.size}, nodes={self.nodes})"


def _join(timeout: float) -> None:
    if dist.is_initialized():
        return
    if "WORLD_SIZE" not in os.environ:
        raise ValueError(
            "There is no process group; start the program with torchrun, or call "
            "torch.distributed.init_process_group first."
        )
    backend = "gloo"
    if torch.cuda.is_available() and dist.is_nccl_available():  # Windows has no NCCL
        backend = "cpu:gloo,cuda:nccl"
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
    # NCCL's watchdog kills the process at the group's timeout, so our own must come well before.
    patience = timeout if backend == "gloo" else 2 * timeout + 60
    dist.init_process_group(backend, timeout=timedelta(seconds=patience))
