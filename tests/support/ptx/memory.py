"""Memory that reports a race: two threads touch a byte, one changes it, and nothing orders them.

Only a barrier orders the threads of a block, or a warp's own barrier those of a warp. Nothing
orders two blocks. A write that changes nothing is no race, as Triton has many lanes store a scalar.
"""

from typing import NamedTuple

import numpy as np

WARP = 32
NOBODY, SEVERAL = -1, -2  # in place of a block


class Actors(NamedTuple):
    """Threads of one warp, and how many barriers of the block and of the warp lie behind them."""

    block: int
    threads: np.ndarray
    barriers: int
    warp_barriers: int


class History:
    """For each byte, who has read it, or written it, since the block's last barrier."""

    def __init__(self, size):
        self.block, self.barriers, self.warp_barriers, self.first, self.last = np.full(
            (5, size), NOBODY, np.int32
        )

    def races_with(self, places, who):
        """`places` has a row of bytes for each thread."""
        block, first, last = self.block[places], self.first[places], self.last[places]
        threads = who.threads[:, None]
        others = (self.barriers[places] == who.barriers) & ((first != threads) | (last != threads))
        same_warp = (first // WARP == threads // WARP) & (last // WARP == threads // WARP)
        ordered = same_warp & (self.warp_barriers[places] < who.warp_barriers)
        return (block != NOBODY) & ((block != who.block) | (others & ~ordered))

    def add(self, places, who, chosen):
        threads = np.broadcast_to(who.threads[:, None], places.shape)[chosen].astype(np.int32)
        places = places[chosen]
        alone = (self.block[places] == NOBODY) | (self.block[places] == who.block)
        warp = who.threads[0] // WARP
        same_warp = (self.first[places] // WARP == warp) & (self.last[places] // WARP == warp)
        past = self.barriers[places] != who.barriers
        past |= same_warp & (self.warp_barriers[places] < who.warp_barriers)
        self.first[places[past]] = self.last[places[past]] = threads[past]
        np.minimum.at(self.first, places, threads)
        np.maximum.at(self.last, places, threads)
        self.block[places] = np.where(alone, who.block, SEVERAL)
        self.barriers[places], self.warp_barriers[places] = who.barriers, who.warp_barriers


class Region:
    def __init__(self, start, contents):
        self.start, self.contents = start, contents
        self.reads, self.writes = History(len(contents)), History(len(contents))


class Memory:
    """Regions of bytes. Each access calls `report` with the kind of any fault."""

    def __init__(self, regions):
        self.regions = regions

    def load(self, addresses, size, who, report):
        """A row of bytes for each thread."""
        values = np.full((len(addresses), size), 255, np.uint8)
        for region, lanes, places, own in self._found(addresses, size, who, report):
            if region.writes.races_with(places, own).any():
                report("read after write")
            region.reads.add(places, own, np.ones(places.shape, bool))
            values[lanes] = region.contents[places]
        return values

    def store(self, addresses, values, who, report):
        for region, lanes, places, own in self._found(addresses, values.shape[1], who, report):
            changes = region.contents[places] != values[lanes]
            region.contents[places] = values[lanes]
            overwritten = (region.contents[places] != values[lanes]).any()  # by another lane
            if overwritten or (changes & region.writes.races_with(places, own)).any():
                report("write after write")
            if (changes & region.reads.races_with(places, own)).any():
                report("write after read")
            region.writes.add(places, own, changes)

    def _found(self, addresses, size, who, report):
        addresses, missing = addresses.astype(np.int64), np.ones(len(addresses), bool)
        if (addresses % size).any():
            report("misaligned")
        for region in self.regions:
            offsets = addresses - region.start
            lanes = missing & (offsets >= 0) & (offsets + size <= len(region.contents))
            if lanes.any():
                missing &= ~lanes
                own = who._replace(threads=who.threads[lanes])
                yield region, lanes, offsets[lanes, None] + np.arange(size), own
                if not missing.any():
                    return
        report("out of bounds")
