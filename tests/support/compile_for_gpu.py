"""Compiles every Triton kernel for a GPU architecture, and prints what each one needs."""

import json
import re
import subprocess
import sys
import tempfile

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchpds.kernels.signals import cuda as gpu
from torchpds.kernels.signals.cuda import RESIDENT_BYTES
from torchpds.kernels.signals.layout import Inputs, Outputs, Plan


def resources(architecture, itemsize, points, agents, backward):
    block, options = gpu.configure(points, agents, itemsize)
    real = f"*fp{8 * itemsize}"
    signature = {
        "scratch": real,
        "given": Inputs(*[real] * 6, lengths="*i32"),
        "out": Outputs(*[real] * 7),
        "link": "fp64",
        **dict.fromkeys(Plan._fields, "i32"),
        "BLOCK": "constexpr",
        "BACKWARD": "constexpr",
    }
    source = ASTSource(gpu.kernel, signature, {"BLOCK": block, "BACKWARD": backward})
    compiled = triton.compile(source, GPUTarget("cuda", architecture, 32), options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(compiled.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    registers, stack = map(int, re.search(r"REG:(\d+) STACK:(\d+)", report).groups())
    return {
        "kernel": [architecture, itemsize, block, backward],
        "threads": 32 * options["num_warps"],
        "registers": registers,
        "spilled": stack,
        "shared": compiled.metadata.shared,
    }


if __name__ == "__main__":
    for itemsize in (4, 8):
        for points, agents in [(RESIDENT_BYTES // itemsize, 1), (1000, 3)]:
            for backward in (False, True):
                needs = resources(int(sys.argv[1]), itemsize, points, agents, backward)
                print(json.dumps(needs), flush=True)
