import pytest
import torch
from backends import compare_images
from problems import close, rand

import torchpds as pds
from torchpds.kernels.images import cpu


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("weight", [None, (2, 1, 1, 1), (3, 1, 1), (9, 21), (2, 3, 9, 21)], ids=str)
def test_it_equals_the_pytorch_path(isotropic, holes, weight):
    compare_images("numba", (2, 3, 9, 21), weight=weight, holes=holes, isotropic=isotropic)


@pytest.mark.parametrize(
    "size", [(1, 1), (1, 40), (40, 1), (2, 16), (90, 17), (5, 3, 18), (1, 1, 4)], ids=str
)
@pytest.mark.parametrize("iterations", [1, 2, 30, 70])
def test_it_is_right_at_every_size_and_count(size, iterations):
    compare_images("numba", (2, 1, *size), iterations=iterations, per_iteration=iterations < 70)


@pytest.mark.parametrize("isotropic", [False, True])
def test_volumes(isotropic):
    compare_images("numba", (2, 2, 4, 5, 19), weight=(4, 5, 19), holes=True, isotropic=isotropic)


def test_float32():
    compare_images("numba", (2, 1, 9, 21), torch.float32, holes=True)


@pytest.mark.parametrize("shape", [(1, 1, 150, 170), (1, 1, 3, 4, 170)], ids=str)
@pytest.mark.parametrize("by_pixel", [False, True])
def test_strips_on_several_threads_change_nothing(shape, by_pixel, two_threads, monkeypatch):
    monkeypatch.setattr(cpu, "STRIP", 40)
    assert len(cpu._strips(1, shape[-1], 5)[0]) == 4
    compare_images("numba", shape, weight=shape if by_pixel else None, holes=by_pixel)


@pytest.mark.parametrize("flat", [False, True])
def test_flat_images_or_weights_of_zero_have_the_same_gradients_on_both_paths(flat):
    """With both at once, the weight's gradient is the direction of a rounding error."""
    image, results = rand(1, 1, 6, 7).round(decimals=0 if flat else 9).requires_grad_(), []
    weight = (0.1 * (flat + rand(6, 7).round())).requires_grad_()
    for backend in ("numba", "torch"):
        x = pds.TotalVariationDenoiser(iterations=3, backend=backend).double()(image, weight)
        results.append(torch.autograd.grad(x.square().sum(), [image, weight]))
    close(*results)


def test_a_nan_does_not_reach_the_next_image_through_working_memory():
    model, images = pds.TotalVariationDenoiser().double(), rand(3, 1, 130, 130)
    expected = model(images)
    images[0, 0, 5, -1] = torch.nan
    x = model(images.requires_grad_())
    close(x[1:], expected[1:])
    assert x[0].isnan().any() and torch.autograd.grad(x.sum(), images)[0][1:].isfinite().all()


@pytest.mark.parametrize(
    "laid_out",
    [
        lambda x: x.mT.contiguous().mT,
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: x.repeat_interleave(2, -1)[..., ::2],
        lambda x: (-1j * x).conj().imag,  # whose sign is only a flag
    ],
    ids=["transposed", "channels last", "every other", "negative bit"],
)
def test_the_layout_of_a_tensor_changes_nothing(laid_out):
    model, results = pds.TotalVariationDenoiser(iterations=3).double(), []
    image, weight, probe = rand(3, 2, 3, 5, 11)
    for lay in (torch.clone, laid_out):
        inputs = [lay(value).detach().requires_grad_() for value in (image, weight)]
        x = model(*inputs)
        results.append([x, *torch.autograd.grad(x, inputs, lay(probe))])
    close(*results)


def test_a_batch_of_gradients_equals_each_alone():
    image, probes = rand(1, 1, 4, 5).requires_grad_(), rand(2, 1, 1, 4, 5)
    x = pds.TotalVariationDenoiser(iterations=3).double()(image)
    alone = [torch.autograd.grad(x, image, probe, retain_graph=True)[0] for probe in probes]
    close(torch.autograd.grad(x, image, probes, is_grads_batched=True)[0], torch.stack(alone))
