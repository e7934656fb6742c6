import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

# Two workers share the machine. Tests of threading ask for more themselves.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("TORCHPDS_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TORCHPDS_DATA does not name the folder of public data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def gbm(data):
    """The paper's experiment: the signal, each point's agent, and the minimiser."""
    table = np.loadtxt(data / "gbm_experiment.csv", delimiter=",", skiprows=1)
    return torch.tensor(table.T[:, None].copy()).unbind()


@pytest.fixture(scope="session")
def python():
    """Runs a new interpreter, which must succeed, and returns what it printed."""

    def run(*arguments, cwd=None, **environment):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=os.environ | environment,
            cwd=cwd,
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `torchpds` in an empty folder. Returns its output, or with `fails` its error line."""
    from torchpds.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments, fails=False):
        monkeypatch.setattr(sys, "argv", ["torchpds", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert bool(stop.value.code) == fails, err
        if stop.value.code == 2:
            assert err.startswith("error: ") and err.count("\n") == 1 and not out
        run.stderr = err
        return err if fails else out

    return run


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)
