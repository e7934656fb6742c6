"""What each release wrote into `saved/` must open in this one, and its interface must hold."""

import importlib
import json
import shutil
from pathlib import Path

import pytest
import torch
from problems import close
from saved import write, write_terms
from torch.optim import optimizer

import torchpds as pds
from torchpds import schemes

VERSIONS = sorted((Path(__file__).parents[1] / "saved").glob("v*"))
FIRST = VERSIONS[0]
SAMPLES = [
    (folder, name)
    for folder in VERSIONS
    for name in torch.load(folder / "pickles.pt", weights_only=False)["samples"]
]


def tolerance(name):
    """Networks compute in float32, which rounds differently on other processors."""
    return 1e-6 if name in ("breakpoints", "filters", "reconstructor") else 1e-12


@pytest.fixture(params=VERSIONS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture
def saved(folder):
    return torch.load(folder / "pickles.pt", weights_only=False)


def test_every_released_name_keeps_its_arguments(folder):
    today = write.interface()
    for name, released in json.loads((folder / "interface.json").read_text()).items():
        assert name in today, name
        required = {
            argument[0] for argument in released if argument[2] is None
        }  # may gain a default
        today[name] = [
            [n, kind, None if n in required else value] for n, kind, value in today[name]
        ]
        assert [argument for argument in today[name] if argument in released] == released, name
        positional = [argument for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
        assert today[name][: len(positional)] == positional, name
        added = [argument for argument in today[name] if argument not in released]
        assert all(default is not None for _, _, default in added), name


@pytest.mark.parametrize(("folder", "name"), SAMPLES, ids=lambda value: Path(value).name)
def test_a_pickled_module_gives_what_it_gave(saved, name):
    sample = saved["samples"][name]
    close(write.apply(sample["module"], saved["input"]), sample["output"], tolerance(name))
    assert repr(sample["module"])
    write.BUILDERS[name]().load_state_dict(sample["module"].state_dict())


@pytest.mark.parametrize(("folder", "name"), SAMPLES, ids=lambda value: Path(value).name)
def test_a_state_dict_gives_what_it_gave_and_trains_on(saved, name):
    sample, module = saved["samples"][name], write.BUILDERS[name]()
    module.load_state_dict(sample["state_dict"])
    x = write.apply(module, saved["input"])
    close(x, sample["output"], tolerance(name))
    if x.requires_grad:
        optimiser = torch.optim.Adam(module.parameters())
        optimiser.load_state_dict(sample["optimiser"])
        x.sin().sum().backward()
        optimiser.step()
        assert not torch.equal(write.apply(module, saved["input"]), x)


def test_a_pickled_solution_warm_starts_its_pickled_problem(saved):
    solution = saved["solution"]
    close(pds.solve(saved["problem"], saved["input"], state=solution.state).x, solution.x, 1e-8)


@pytest.mark.parametrize(
    "kind", ["FusedLassoDenoiser", "TotalVariationDenoiser", "BreakpointModel"]
)
def test_a_model_of_format_1_gives_what_it_gave(kind):
    given, expected = torch.load(FIRST / "results.pt")[kind]
    close(pds.load(FIRST / f"{kind}.pt")(given), expected, 1e-6)


@pytest.mark.parametrize(
    ("folder", "name"),
    [(folder, name) for folder, name in SAMPLES if folder != FIRST and name in write.MODELS],
    ids=lambda value: Path(value).name,
)
def test_a_later_model_gives_what_it_gave(saved, folder, name):
    x = write.apply(pds.load(folder / f"{name}.pt"), saved["input"])
    close(x, saved["samples"][name]["output"], tolerance(name))


def test_an_interrupted_run_resumes(cli, folder):
    shutil.copytree(folder / "run", "run")
    cli("train", "--resume", "--out", "run")
    close(pds.load("run/model.pt").nu, torch.load(folder / "results.pt")["run"], 1e-4)


def test_every_saved_term_gives_what_it_gave(folder):
    saved = torch.load(folder / "terms.pt", weights_only=False)
    for name, sample in saved["samples"].items():
        fresh = write_terms.BUILDERS[name](torch.tensor(0.9, dtype=torch.float64))
        fresh.load_state_dict(sample["state_dict"])
        assert list(fresh.state_dict()) == list(sample["term"].state_dict()), name
        for term in (sample["term"], fresh):
            close(term(saved["input"]), sample["output"], 1e-9)


def test_a_pickled_term_takes_a_new_weight(folder):
    samples = torch.load(folder / "terms.pt", weights_only=False)["samples"]
    for name, weight in [("learned L2Ball", "radius"), ("tensors unweighted", "weight")]:
        setattr(samples[name]["term"], weight, 3.0)
        assert getattr(samples[name]["term"], weight) == 3


def test_the_noise_and_the_preconditioned_state_of_0_4_0_open():
    saved = torch.load(VERSIONS[0].with_name("v2-0.4.0") / "pickles.pt", weights_only=False)
    photons, correlated = saved["noise"]
    assert photons == pds.noise.Photons(2.0, 1.0, 0.5) and correlated.spectrum.shape == (4, 4)
    b = saved["input"].reshape(-1, 9)
    resumed = pds.UnrolledPDS(iterations=100).run(write.problem(b), b, saved["state"])
    close(resumed.x, saved["solution"].x.reshape(-1, 9), 1e-6)


def test_other_objects_of_format_2_open():
    folder = VERSIONS[1]
    saved, b = torch.load(folder / "terms.pt", weights_only=False), torch.ones(1, 5)
    assert saved["infeasible"]._replace(x=b).status == ("infeasible",) * 2
    assert saved["compiled"].compiled.options == {"backend": "eager"}
    plain = {"steps": pds.Steps(*write_terms.STEPS), "scheme": schemes.star(3)}
    assert torch.load(folder / "weights_only.pt", weights_only=True) == plain


@pytest.mark.parametrize(
    "path", ["steps.Steps", "problem.Problem", "driver.step", "solver.solve", "verification.verify"]
)
def test_old_module_paths_import(path):
    module, name = path.split(".")
    assert getattr(importlib.import_module(f"torchpds.{module}"), name) is getattr(pds, name)


def test_an_old_checkpoint_hooks_no_optimiser():
    sample = torch.load(FIRST / "pickles.pt", weights_only=False)["samples"]["learned prox"]
    write.BUILDERS["learned prox"]().load_state_dict(sample["state_dict"])
    optimiser = torch.optim.Adam(sample["module"].parameters())
    optimiser.load_state_dict(sample["optimiser"])
    sample["module"](torch.ones(1, 2)).sum().backward()
    optimiser.step()
    assert not optimizer._global_optimizer_pre_hooks
