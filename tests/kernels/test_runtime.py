"""The cache of machine code, and threads across a fork."""

import os
import shutil
from pathlib import Path

import pytest

import torchpds as pds

PROX = (
    "import torch, torchpds as pds; print(pds.__file__);"
    "print(pds.prox.TotalVariation(9.0)(torch.tensor([[1.0, 3.0]])).tolist())"
)


@pytest.fixture
def installed(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(pds.__file__).parent, tmp_path / "torchpds", ignore=ignore)


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(python, installed):
    blocked = installed.parent / "blocked"
    blocked.touch()  # a file in the folder's place stops even a user whom permissions do not
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocked))
    where, result = python("-c", PROX, cwd=installed.parent, **nowhere).splitlines()
    assert where.startswith(str(installed)) and result == "[[2.0, 2.0]]"
    assert not list(installed.rglob("*.nbi"))


@pytest.mark.slow
def test_a_change_to_any_source_reaches_the_machine_code(python, installed):
    (installed / "kernels/outer.py").write_text(
        "from .runtime.compiling import entry\nfrom .called import value\n"
        "@entry\ndef run(): return value()"
    )
    code, cache = "from torchpds.kernels.outer import run; print(run())", installed.parent / "cache"
    for value in ("1", "22"):
        (installed / "kernels/called.py").write_text(
            f"from .runtime.compiling import inner\n@inner\ndef value(): return {value}"
        )
        assert python("-c", code, cwd=installed.parent, NUMBA_CACHE_DIR=str(cache)).strip() == value
    assert len(list(cache.rglob("*.nbi"))) == 2 and not list(installed.rglob("*.nbi"))


FORK = """
import os, signal, torch
{early}
torch.set_num_threads(2)
torch.ones(10**6).sin()  # starts the parent's threads
if os.fork() == 0:
    signal.alarm(60)
    from torchpds.kernels.runtime.threads import share
    done = []
    share(lambda first, stop: done.extend(range(first, stop)), 4, 10**6)
    print(sorted(done), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not os.path.exists("/proc/self/stat"), reason="needs Linux")
@pytest.mark.parametrize("early", ["import torchpds", ""])
@pytest.mark.slow
def test_a_forked_worker_may_make_the_first_call(python, early):
    assert python("-c", FORK.format(early=early)).strip() == "[0, 1, 2, 3]"
