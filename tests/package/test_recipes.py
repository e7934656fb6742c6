"""Runs each recipe small, and every code block of the manual."""

import importlib.util
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from problems import cvxpy_lasso

from torchpds.training import simulate

ROOT = Path(__file__).parents[2]
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node"]


@pytest.fixture
def recipe(tmp_path, monkeypatch, capsys):
    """Runs a recipe, checks for its picture, and returns the first number after each colon."""
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "train" / name), run_name="__main__")
        output = capsys.readouterr().out
        assert Path(output.split()[-1]).read_bytes().startswith(b"\x89PNG")
        return {
            key: float(value) for key, value in re.findall(r"(.+): (?:error )?([\d.e+-]+)", output)
        }

    yield run
    torch.set_default_dtype(torch.float32)
    torch.set_flush_denormal(False)


@pytest.mark.slow
def test_paper(recipe):
    errors = recipe("paper.py", "--iterations", 40, "--steps", 2)
    assert len(errors) == 19 and errors["relaxation = 0.9"] < errors["relaxation = 0.1"]
    assert errors["complete"] == errors["gamma = 0.1"] < errors["star"]


@pytest.mark.slow
def test_game(recipe):
    figures = recipe("game.py", "--steps", 40)
    assert figures["value"] == pytest.approx(figures["linear program"], abs=1e-6)
    assert figures["payoff error"] < 0.3


@pytest.mark.slow
def test_cora(recipe, data):
    figures = recipe("cora.py", data / "cora.npz", "--seeds", 1, "--epochs", 30, "--added", 0)
    assert len(figures) == 2 and min(figures.values()) > 60


@pytest.mark.slow
def test_co2(recipe):
    errors = recipe("co2.py", "--steps", 5, "--windows", 10)
    assert len(errors) == 3 and max(errors.values()) < 0.8


@pytest.mark.slow
def test_controller(recipe):
    figures = recipe("controller.py", "--steps", 20)
    assert figures["K = 40, worst violation"] < 1e-3 < figures["K = 1, worst violation"]
    assert figures["layer, cost"] < 2


@pytest.mark.slow
def test_images(recipe):
    figures = recipe("images.py", "--steps", 4, "--size", 24)
    assert len(figures) == 2 and min(figures.values()) > 22  # the noisy pictures have 20 dB


@pytest.mark.slow
def test_mri(recipe):
    figures = recipe("mri.py", "--steps", 3, "--size", 48)
    assert len(figures) == 3 and figures["tuned total variation"] > figures["zero filling"]


@pytest.mark.slow
def test_tgv_and_colour(recipe):
    figures = recipe("tgv.py", "--iterations", 100)
    assert figures["TGV"] > figures["total variation"] > figures["noisy"]
    figures = recipe("colour.py", "--iterations", 20)
    assert figures["channels coupled"] > figures["each channel alone"] > figures["noisy"]


@pytest.mark.slow
def test_ct(recipe):
    figures = recipe("ct.py", "--size", 48, "--views", 10, "--steps", 3)
    assert figures["learned, K = 20"] > figures["least squares"]


@pytest.mark.slow
def test_ct_on_a_real_scan(recipe, data):
    figures = recipe("ct.py", "--scan", data / "inverse/tooth.npz")
    assert figures["axis"] == pytest.approx(296.2, abs=0.5)
    assert figures["Reconstructor"] < 1.7 < figures["SART"] < figures["filtered back-projection"]
    coarse = recipe("ct.py", "--scan", data / "inverse/tooth.npz", "--binning", 4)
    assert all(coarse[name] < figures[name] for name in ("noise", "SART", "Reconstructor"))


@pytest.mark.slow
def test_the_real_scans(recipe, data):
    figures = recipe("brain.py", data / "inverse/brain_kspace.npy", "--iterations", 10)
    assert figures["total variation"] < figures["zero filling"]
    stack, kernel = (data / f"inverse/bead_{name}.tif" for name in ("data", "kernel"))
    before, after = recipe("bead.py", stack, kernel, "--iterations", 100).values()
    assert after < before / 2


@pytest.mark.slow
def test_federated(python, tmp_path):
    output = python(*TORCHRUN, 2, ROOT / "train/federated.py", "--steps", 20, cwd=tmp_path)
    errors = [float(value) for value in re.findall(r": error ([\d.e+-]+)", output)]
    assert len(errors) == 3 and errors[2] < errors[1] < errors[0]


@pytest.mark.slow
def test_decentralized_on_gbm(python, data, tmp_path):
    options = ["--data", data / "gbm_experiment.csv", "--mu", 0.01, "--nu", 5, "--out", "fit.csv"]
    python(*TORCHRUN, 3, "--", ROOT / "train/decentralized.py", *options, cwd=tmp_path)
    fit = pd.read_csv(tmp_path / "fit.csv")
    np.testing.assert_allclose(fit["fitted"], fit["solution"], rtol=0, atol=1e-6)


@pytest.mark.slow
def test_decentralized_with_a_file_for_each_rank(python, tmp_path):
    table = pd.DataFrame({"position": 10 * np.arange(60), "log2": simulate(1, 60)[0][0].double()})
    for rank, part in table.groupby(np.arange(60) % 5 < 2):
        part = part.assign(chromosome="Chr07" if rank else "7")
        part.to_csv(tmp_path / f"{rank:d}.csv", index=False)
    options = ["--data", "{rank}.csv", "--nu", 1, "--graph", "ring", "--out", "fit.csv"]
    python(*TORCHRUN, 2, "--", ROOT / "train/decentralized.py", *options, cwd=tmp_path)
    fit = pd.read_csv(tmp_path / "fit.csv")
    np.testing.assert_allclose(fit["fitted"], cvxpy_lasso(table["log2"], 0.01, 1.0), atol=1e-6)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_manual(page, cli, python):
    """A page's Python blocks share one namespace. Its `torchpds` commands run, with few steps."""
    text, namespace, earlier = page.read_text(), {}, []
    for link in re.findall(r"\]\((?!http)([^)#]+)", re.sub(r"(?s)```.*?```", "", text)):
        assert (page.parent / link).exists(), link
    for language, block in re.findall(r"```(\w*)\n(.*?)```", text, re.DOTALL):
        needed = re.match(r"# needs (\w+)", block)
        if needed and not importlib.util.find_spec(needed[1]):
            continue
        if language == "python" and block.startswith("# torchrun"):
            Path("agents.py").write_text(block)
            python(*TORCHRUN, 2, "agents.py")
        elif needed:
            # Alone, as torchkbnufft's TorchScript fails to compile after other tests. And with no
            # shutdown, during which TorchScript's threads can abort Python by freeing a tensor.
            python("-c", "\n".join([*earlier, block, "import os; os._exit(0)"]))
        elif language == "python":
            exec(block, namespace)
            earlier.append(block)
        for command in re.findall(r"^torchpds (.*)", block, re.MULTILINE):
            words = shlex.split(command, comments=True)
            cli(*words, *["--steps", 2] * (words[0] == "train"))
