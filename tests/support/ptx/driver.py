"""Stands in for CUDA's driver. Triton then binds, compiles and launches as it would on a GPU."""

import collections
import ctypes
import functools
import re
import struct

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from torchpds.kernels import backends

from . import machine
from .memory import Region
from .parsing import parse

PACKED = {"f32": ("f", "I"), "f64": ("d", "Q")}


class StandIn:
    """A device on which a launch is only counted."""

    def __init__(self):
        self.utils, self.launches = self, collections.Counter()
        triton.runtime.driver.set_active(self)
        backends._triton_obstacle = lambda device: ""

    def get_current_device(self):
        return 0

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", 80, 32)

    def get_device_properties(self, device):
        return {"max_shared_mem": 48 * 1024}

    def load_binary(self, name, binary, shared, device):
        """The module, the function, its registers and spills, and its most threads."""
        return name, name, 0, 0, 1024

    def unload_module(self, module):
        pass

    def launcher_cls(self, source, metadata):
        name = f"{source.fn.__module__.split('.')[-2]}.{source.fn.__name__}"

        def launch(blocks, _y, _z, _stream, _function, _packed, _described, _enter, _exit, *given):
            self.launches[name] += 1
            self.launch(source, metadata, blocks, given)

        return launch

    def launch(self, source, metadata, blocks, given):
        pass


class Simulator(StandIn):
    """Runs each launch, with blocks and warps in order or `backwards`."""

    def __init__(self, backwards=False, without_barriers=False):
        super().__init__()
        self.backwards, self.without_barriers = backwards, without_barriers
        self.faults = collections.Counter()
        self.parsed = functools.cache(self._parsed)

    def _parsed(self, key):
        files = triton.runtime.cache.get_cache_manager(key[0])
        with open(files.get_file(f"{key[1]}.ptx")) as file:
            ptx = file.read()
        return parse(re.sub(r"\bbar(rier)?\.sync\s+0;", "", ptx) if self.without_barriers else ptx)

    def launch(self, source, metadata, blocks, given):
        kernel = self.parsed((metadata.hash, metadata.name))
        values = list(_passed(given, source.signature.values()))
        bits = [_bits(value, kind) for value, (kind, _) in zip(values, kernel.parameters)]
        spans = {_span(value) for value in values if isinstance(value, torch.Tensor)}
        regions = [_region(*span) for span in sorted(spans, key=lambda span: -span[1]) if span[1]]
        sizes = blocks, metadata.num_warps, metadata.shared
        machine.run(kernel, bits, regions, *sizes, self.backwards, self.faults)


def _passed(values, kinds):
    """The arguments that are not compiled in, with tuples spread out."""
    for value, kind in zip(values, kinds, strict=True):
        if isinstance(kind, tuple):
            yield from _passed(value, kind)
        elif kind != "constexpr":
            yield value


def _bits(value, kind):
    if isinstance(value, torch.Tensor):
        return value.data_ptr()
    if kind in PACKED:
        return struct.unpack(PACKED[kind][1], struct.pack(PACKED[kind][0], value))[0]
    return int(value) % 2**64


def _span(tensor):
    """The address of its first byte, and how many bytes reach to its last."""
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    return tensor.data_ptr(), (last + 1) * tensor.element_size() * bool(tensor.numel())


def _region(start, size):
    return Region(start, np.frombuffer((ctypes.c_char * size).from_address(start), np.uint8))
