"""Runs a kernel. A warp's lanes go together, and where they branch apart, the hindmost go first."""

import numpy as np

from . import arithmetic
from .memory import WARP, Actors, Memory, Region

LANES = np.arange(WARP)
FINISHED = 1 << 30  # in place of a lane's next instruction
REDUCTIONS = {"add": np.sum, "min": np.min, "max": np.max}


class Registers(dict):
    """Numbers are registers too. One that was never written is all ones, which is NaN."""

    def __missing__(self, name):
        is_number = name[0].isdigit() or name[0] == "-"
        self[name] = np.full(WARP, arithmetic.literal(name) if is_number else 2**64 - 1, np.uint64)
        return self[name]


class Warp:
    def __init__(self, kernel, constants, block, number, spaces, faults):
        self.kernel, self.block, self.spaces, self.faults = kernel, block, spaces, faults
        self.threads, self.next = WARP * number + LANES, np.zeros(WARP, int)
        self.barriers = self.warp_barriers = 0
        own = {"%tid.x": self.threads, "%laneid": LANES, "%ctaid.x": block, "global_smem": 0}
        self.registers = Registers(
            {name: np.full(WARP, value, np.uint64) for name, value in (constants | own).items()}
        )

    def run(self):
        """Up to the next barrier, whose place it returns, or to the end."""
        while (place := self.next.min()) != FINISHED:
            self.instruction = instruction = self.kernel.instructions[place]
            self.active = self.next == place
            self.next[self.active] += 1
            if instruction.guard:
                self.active &= (self.registers[instruction.guard] != 0) != instruction.negated
            if instruction.name in ("bar", "barrier") and "warp" not in instruction.modifiers:
                assert self.active.all(), f"a warp reaches a barrier in parts: {instruction}"
                self.barriers += 1
                return place
            if self.active.any():
                getattr(self, f"_{instruction.name}", self._compute)(*instruction.operands)
        return FINISHED

    def _set(self, name, values):
        self.registers[name] = np.where(self.active, values, self.registers[name])

    def _compute(self, target, *sources):
        name, modifiers = self.instruction.name, self.instruction.modifiers
        self._set(target, arithmetic.compute(name, modifiers, [self.registers[s] for s in sources]))

    def _mov(self, target, source):
        """It may split a register into parts, or join them."""
        parts = target if isinstance(target, list) else source if isinstance(source, list) else None
        if parts is None:
            return self._compute(target, source)
        bits = int(self.instruction.modifiers[-1][1:]) // len(parts)
        if parts is source:
            pieces = [
                (self.registers[p] & (1 << bits) - 1) << bits * k for k, p in enumerate(parts)
            ]
            return self._set(target, sum(pieces))
        for k, part in enumerate(parts):
            self._set(part, self.registers[source] >> bits * k & (1 << bits) - 1)

    def _bra(self, label):
        self.next[self.active] = self.kernel.labels[label]

    def _ret(self):
        self.next[self.active] = FINISHED

    def _bar(self, _):
        self.warp_barriers += 1

    def _shfl(self, target, source, amount, limits, _):
        """Each lane takes another's value, or keeps its own if that lies outside its segment."""
        mode, limits = self.instruction.modifiers[1], self.registers[limits].astype(int)
        amount, segment = self.registers[amount].astype(int) & 31, limits >> 8 & 31
        end = LANES & segment | limits & 31 & ~segment
        other = {
            "up": LANES - amount,
            "down": LANES + amount,
            "bfly": LANES ^ amount,
            "idx": LANES & segment | amount & ~segment,
        }[mode]
        inside = other >= end if mode == "up" else other <= end
        self._set(target, self.registers[source][np.where(inside, other, LANES)])

    def _redux(self, target, source, _):
        _, operation, kind = self.instruction.modifiers
        values = arithmetic.typed(self.registers[source], arithmetic.TYPES[kind])
        self._set(target, arithmetic.raw(REDUCTIONS[operation](values[self.active], keepdims=True)))

    def _access(self, address, shared):
        """The memory, and the arguments that a load and a store share."""
        addresses = self.registers[address.base].astype(np.int64) + address.offset
        who = Actors(self.block, self.threads[self.active], self.barriers, self.warp_barriers)
        space = "shared" if shared else "global"

        def report(kind):
            self.faults[space, kind, self.instruction.source] += 1

        return self.spaces[space], addresses % 2**32 if shared else addresses, who, report

    def _ld(self, target, address):
        space, *_, kind = self.instruction.modifiers
        if space.startswith("param"):
            return self._set(target, self.registers[address.base])
        targets, dtype = target if isinstance(target, list) else [target], arithmetic.TYPES[kind]
        memory, addresses, *rest = self._access(address, space.startswith("shared"))
        values = np.zeros((WARP, len(targets)), dtype)
        loaded = memory.load(addresses[self.active], values[0].nbytes, *rest)
        values[self.active] = loaded.view(dtype)
        for name, column in zip(targets, values.T):
            self._set(name, arithmetic.raw(column))

    def _st(self, address, source):
        space, *_, kind = self.instruction.modifiers
        sources = source if isinstance(source, list) else [source]
        columns = [arithmetic.typed(self.registers[s], arithmetic.TYPES[kind]) for s in sources]
        memory, addresses, *rest = self._access(address, space.startswith("shared"))
        memory.store(
            addresses[self.active], np.stack(columns, 1)[self.active].view(np.uint8), *rest
        )

    def _ldmatrix(self, targets, address):
        """Eight lanes name the rows of each matrix, and four lanes share a row."""
        assert "trans" not in self.instruction.modifiers
        memory, rows, *rest = self._access(address, True)
        for k, name in enumerate(targets):
            loaded = memory.load(rows[8 * k + LANES // 4] + 4 * (LANES % 4), 4, *rest)
            self._set(name, arithmetic.raw(loaded.view(np.uint32)[:, 0]))


@np.errstate(all="ignore")
def run(kernel, arguments, regions, blocks, warps, shared_bytes, backwards, faults):
    """`arguments` are the parameters' raw bits. `faults` counts by space, kind and source line."""
    constants = dict(zip((name for _, name in kernel.parameters), arguments))
    constants["%nctaid.x"], order, everywhere = blocks, -1 if backwards else 1, Memory(regions)
    for block in range(blocks)[::order]:
        shared = Memory([Region(0, np.full(shared_bytes, 255, np.uint8))])
        spaces = {"global": everywhere, "shared": shared}
        team = [Warp(kernel, constants, block, k, spaces, faults) for k in range(warps)[::order]]
        while (stops := {warp.run() for warp in team}) != {FINISHED}:
            assert len(stops) == 1, "the warps of a block wait at different barriers"
