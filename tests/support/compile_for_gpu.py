"""Compiles a job's Triton kernels for a GPU architecture, and prints what each one needs."""

import itertools
import json
import re
import subprocess
import sys
import tempfile

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchpds.kernels.exact import cuda as exact
from torchpds.kernels.images import cuda as images
from torchpds.kernels.parameters import cuda as parameters
from torchpds.kernels.signals import cuda as signals
from torchpds.kernels.signals.layout import Inputs, Outputs


def variants(job, itemsize):
    """Each kernel, with its constants, the compiler's options, and any unusual argument types."""
    real = f"*fp{8 * itemsize}"
    if job == "signals":
        tuples = {"given": Inputs(*[real] * 6, lengths="*i32"), "out": Outputs(*[real] * 7)}
        for points, agents in [(signals.RESIDENT_BYTES // itemsize, 1), (1000, 3)]:
            block, options = signals.configure(points, agents, itemsize)
            for backward in (False, True):
                yield signals.kernel, {"BLOCK": block, "BACKWARD": backward}, options, tuples
    if job == "images":
        for axes, isotropic, backward in itertools.product((2, 3), (False, True), (False, True)):
            constants = {"AXES": axes, "ISOTROPIC": isotropic, "BACKWARD": backward}
            yield images.kernel, constants, {"num_warps": 8}, {}
    if job == "exact" and itemsize == 8:
        for points in (20, exact.LONGEST):
            options = exact.configure(points)
            yield exact.kernel, {"BLOCK": options.pop("BLOCK")}, options, {}
        yield exact.streaming_kernel, {}, exact.STREAMING, {}
    if job == "parameters":
        for kernel in (parameters.weight_kernel, parameters.steps_kernel):
            for constants in ({}, {"gradient": None}):
                yield kernel, constants, {"num_warps": 1}, {}


def resources(architecture, itemsize, kernel, constants, options, types):
    signature = {
        argument.name: "constexpr"
        if argument.name in constants
        else types.get(argument.name, argument.annotation_type or f"*fp{8 * itemsize}")
        for argument in kernel.params
    }
    target = GPUTarget("cuda", architecture, 32)
    compiled = triton.compile(ASTSource(kernel, signature, constants), target, options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", report).groups())
    return {
        "kernel": [kernel.__name__, itemsize, constants],
        "threads": 32 * options["num_warps"],
        "registers": registers,
        "spilled": stack,
        "shared": compiled.metadata.shared,
    }


if __name__ == "__main__":
    job, architecture = sys.argv[1:]
    for itemsize in (4, 8):
        for variant in variants(job, itemsize):
            print(json.dumps(resources(int(architecture), itemsize, *variant)), flush=True)
