import pytest
import torch
from problems import rand, randn, scrambled

import torchpds as pds
from torchpds import cgh


@pytest.mark.parametrize(
    "build",
    [
        lambda: pds.FusedLassoDenoiser(rand(9), rand(8), 3, 2, "star", True, kappa=0.5).double(),
        lambda: pds.FusedLassoDenoiser(nu=rand(8), learn_penalties=False, resolvent="exact"),
        lambda: pds.TotalVariationDenoiser(0.2, 3, isotropic=False),
        lambda: pds.TotalVariationDenoiser(0.2, 3, isotropic=False, resolvent="exact"),
        lambda: pds.FilterDenoiser(0.2, 2),
        lambda: cgh.BreakpointModel(4),
    ],
)
def test_a_model_comes_back_whole(build, tmp_path):
    model, b = scrambled(build()), randn(2, 1, 3, 9)
    pds.save(model, tmp_path / "model.pt")
    loaded = pds.load(tmp_path / "model.pt")
    assert repr(loaded) == repr(model) and torch.equal(loaded(b), model(b))


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    pds.save(pds.FusedLassoDenoiser(iterations=3), tmp_path / "model.pt")
    monkeypatch.setattr(torch, "save", lambda contents, file: file.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        pds.save(pds.FusedLassoDenoiser(), tmp_path / "model.pt")
    (path,) = tmp_path.iterdir()
    assert pds.load(path).iterations == 3


@pytest.mark.parametrize(
    "contents, cause",
    [
        ({"format_version": 99}, "upgrade"),
        ({"format_version": 1}, "not a whole"),
        (print, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, contents, cause):
    torch.save(contents, tmp_path / "model.pt")
    with pytest.raises(ValueError, match=cause):
        pds.load(tmp_path / "model.pt")


def test_a_changed_count_of_iterations_comes_back(tmp_path):
    model = pds.FusedLassoDenoiser(iterations=3, per_iteration=True)
    model.iterations = 7
    pds.save(model, tmp_path / "model.pt")
    assert pds.load(tmp_path / "model.pt").iterations == 7
