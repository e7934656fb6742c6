import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from problems import close, relative_error
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpds as pds
from torchpds.training import simulate, tasks

SMALL = ["--iterations", 5, "--steps", 20]


def scores(output):
    words = output.partition(": ")[2].split()
    return float(words[0]), float(words[2])


def same_model(first, second, tol=0.0):
    close(*(pds.load(Path(run, "model.pt")).state_dict() for run in (first, second)), tol)


@pytest.fixture
def no_pictures(monkeypatch):
    for task in (tasks.Simulated, tasks.Masked):
        monkeypatch.setattr(task, "log", lambda *_: None)


def test_a_run_learns_and_shows_it_in_tensorboard(cli):
    output = cli("train", *SMALL)
    before, after = scores(output)
    assert after < before and "tensorboard --logdir runs/denoise-" in output
    (run,) = Path("runs").iterdir()
    assert torch.load(run / "model.pt", weights_only=True)["config"]["iterations"] == 5
    tags = EventAccumulator(str(run)).Reload().Tags()
    steps = [
        f"FusedLassoDenoiser/steps/{name}{end}"
        for name in ("alpha", "gamma", "relaxation", "eta_1")
        for end in ("", "_limit")
    ]
    assert {"loss/train", "loss/held_out", "FusedLassoDenoiser/weight/nu", *steps} <= set(
        tags["scalars"]
    )
    assert tags["graph"]
    assert {"signals", "FusedLassoDenoiser/iterates"} <= set(tags["images"])


def test_a_run_never_overwrites_another(cli, no_pictures):
    for _ in range(2):
        cli("train", "--iterations", 2, "--steps", 1)
    first, _ = Path("runs").iterdir()
    assert "--resume" in cli("train", "--out", first, fails=True)
    assert "started with nu" in cli("train", "--out", first, "--resume", "--nu", 1, fails=True)


@pytest.mark.slow
def test_learned_steps_come_close_to_the_gbm_minimiser(cli, gbm, no_pictures):
    cli("train", "--task", "solve", "--mu", 0.01, "--nu", 5, "--iterations", 50, "--out", "run")
    assert relative_error(pds.load("run/model.pt")(gbm[0].float()), gbm[2]) <= 0.09


@pytest.mark.parametrize("task", ["denoise", "solve"])
def test_it_trains_on_a_users_file_and_denoises_it(cli, task, no_pictures):
    noisy, clean = simulate(1, 400)
    np.savetxt("own.csv", noisy[0])
    before, after = scores(
        cli("train", "--task", task, "--data", "own.csv", "--steps", 30, "--nu", 1, "--out", "run")
    )
    assert task == "denoise" or after < before
    cli("denoise", "own.csv", "--model", "run/model.pt", "--out", "fit.csv")
    fitted = torch.tensor(pd.read_csv("fit.csv")["fitted"]).float()
    close(fitted, pds.load("run/model.pt")(noisy)[0], 1e-6)
    assert (fitted - clean).norm() < (noisy - clean).norm()
    np.savetxt("own.csv", clean[0])
    assert "data has changed" in cli("train", "--resume", "--out", "run", fails=True)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(cli, stop, no_pictures):
    options = ["train", "--iterations", "5", "--steps", "250"]
    cli(*options, "--out", "whole")
    command = [sys.executable, "-m", "torchpds", *options, "--out", "broken"]
    process = subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )

    def progress():
        path = Path("broken/checkpoint.pt")
        return torch.load(path).get("step", 0) if path.exists() else 0

    while process.poll() is None and progress() < tasks.Task.checkpoint_every:
        time.sleep(0.01)
    os.kill(process.pid, stop)
    assert b"Traceback" not in process.communicate(timeout=60)[1] and 0 < progress() < 250
    cli("train", "--resume", "--out", "broken")
    same_model("whole", "broken")


def test_ctrl_c_waits_until_the_log_is_written(cli, monkeypatch, no_pictures):
    def interrupted(task):
        if "step" in torch.load("run/checkpoint.pt"):
            signal.raise_signal(signal.SIGINT)
        return {}

    monkeypatch.setattr(tasks.Task, "curves", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert "--resume" in cli("train", "--iterations", 2, "--out", "run", fails=True)
    finally:
        signal.signal(signal.SIGINT, before)
    assert torch.load("run/checkpoint.pt")["step"] == tasks.Task.checkpoint_every


@pytest.mark.slow
def test_under_torchrun_it_trains_the_same_model_and_one_rank_writes(cli, python, no_pictures):
    cli("train", *SMALL, "--out", "alone")
    output = python(
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--nproc-per-node",
        2,
        "-m",
        "torchpds",
        "train",
        *SMALL,
    )
    (run,) = Path("runs").iterdir()
    assert output.count("Held-out") == 1
    same_model("alone", run, 1e-3)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["--nu", -1], "nu must be"),
        (["--graph", "wheel"], "--graph"),
        (["--iterations", 0], "--iterations"),
        (["--device", "abacus"], "abacus"),
        (["--data", "absent.csv"], "absent.csv"),
        (["--task", "breakpoints"], "--labels"),
        (["--task", "images"], "--data"),
        (["--task", "images", "--data", ".", "--nu", 1], "nu"),
        (["--noise", 5], "noise"),
        (["--resume"], "no checkpoint"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(cli, arguments, cause):
    assert cause in cli("train", *arguments, fails=True)
    assert not list(Path().iterdir())


def test_a_resumed_run_shows_each_step_once(cli, no_pictures, monkeypatch):
    forward = tasks.Simulated.forward

    def interrupted(task, step, share):
        if step == tasks.Task.checkpoint_every + 5:
            raise KeyboardInterrupt
        return forward(task, step, share)

    with monkeypatch.context() as patch:
        patch.setattr(tasks.Simulated, "forward", interrupted)
        cli("train", "--iterations", 2, "--steps", 60, "--out", "run", fails=True)
    cli("train", "--resume", "--out", "run")
    events = EventAccumulator("run").Reload().Scalars("loss/train")
    assert [event.step for event in events] == list(range(1, 61))
