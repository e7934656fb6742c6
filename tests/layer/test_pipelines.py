"""Training frameworks, devices, and how weights learn."""

import pytest
import torch
from modules import LAYERS, with_gradients
from problems import close, randn
from ranks import results

import torchpds as pds
from torchpds import prox, schemes
from torchpds.training import simulate


@pytest.mark.parametrize("start, best", [(0.01, 1.4), (10.0, 0.1)])
def test_a_penalty_learns_across_a_factor_of_100(start, best):
    noisy, model = simulate(4, 200)[0], pds.FusedLassoDenoiser(0.0, start, resolvent="exact")
    target, optimiser = (
        prox.TotalVariation(best)(noisy),
        torch.optim.Adam(model.fusion.parameters(), 0.05),
    )
    for _ in range(300):
        optimiser.zero_grad()
        (model(noisy) - target).square().mean().backward()
        optimiser.step()
    assert model.nu.item() == pytest.approx(best, rel=0.1)


@pytest.mark.parametrize("learn", [False, True])
def test_a_penalty_can_be_assigned(learn):
    model, b = pds.FusedLassoDenoiser(learn_penalties=learn), torch.randn(2, 9)
    held = list(model.parameters())
    model.nu = 2.0
    close(model(b), pds.FusedLassoDenoiser(nu=2.0)(b), 1e-6)
    assert all(old is new for old, new in zip(held, model.parameters()))
    with pytest.raises(ValueError, match="nonnegative"):
        model.nu = -1.0


def sharded(rank):
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh, checked = init_device_mesh("cpu", (2,)), 0
    for build in LAYERS.values():
        torch.manual_seed(0)
        module, b = build().double(), randn(2, 2, 6)
        x, _, *gradients = with_gradients(module, b)
        found = fully_shard(module, mesh=mesh)(b)
        found.sin().sum().backward()
        close([found, *(p.grad.full_tensor() for p in module.parameters())], [x, *gradients])
        checked += 1
    return checked


@pytest.mark.recent
@pytest.mark.slow
def test_fsdp_shards_every_layer():
    assert results(2, sharded) == [len(LAYERS)] * 2


@pytest.mark.slow
def test_a_lightning_checkpoint_with_a_scheme_loads_with_weights_only(tmp_path):
    import lightning

    class Model(lightning.LightningModule):
        def __init__(self, scheme):
            super().__init__()
            self.save_hyperparameters()
            self.layer = pds.UnrolledPDS(scheme)

    scheme = schemes.ring(3, 1, 1, cocoercive=False)
    trainer = lightning.Trainer(logger=False, enable_checkpointing=False)
    trainer.strategy.connect(Model(scheme))
    trainer.save_checkpoint(tmp_path / "model.ckpt")
    assert (
        Model.load_from_checkpoint(tmp_path / "model.ckpt", weights_only=True).layer.scheme
        == scheme
    )


def test_a_scheme_loads_with_weights_only(tmp_path):
    torch.save({"scheme": schemes.star(3, 0.5)}, tmp_path / "saved.pt")
    assert torch.load(tmp_path / "saved.pt", weights_only=True)["scheme"] == schemes.star(3, 0.5)
