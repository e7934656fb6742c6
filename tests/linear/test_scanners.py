"""`Radon` and `Fourier` as scanners use them, against SciPy, scikit-image and NumPy."""

import numpy as np
import pytest
import skimage
import torch
from problems import close, rand, randn, relative_error
from scipy import ndimage
from skimage.transform import iradon, radon

from torchpds import linear, prox
from torchpds.kernels.projections import chunks
from torchpds.kernels.projections.geometry import Geometry

ANGLES = [0.0, 17.5, 45, 90, 133, 180, 250, -30, 89.9999]
PHANTOM = ndimage.gaussian_filter(
    skimage.transform.resize(skimage.data.shepp_logan_phantom(), (96, 96)), 1
)


def ray_sums(image, angles, detectors, centre):
    size = len(image)
    u, v = np.arange(detectors)[:, None] - centre, np.arange(-size - 2, size + 3)
    views = []
    for cos, sin in zip(np.cos(np.radians(angles)), np.sin(np.radians(angles))):
        points = np.stack([v * cos - u * sin, u * cos + v * sin]) + size // 2
        views.append(ndimage.map_coordinates(image, points, order=1, mode="grid-constant").sum(1))
    return torch.tensor(np.stack(views))


@pytest.mark.parametrize("size", [16, 21])
@pytest.mark.parametrize("circle", [False, True])
def test_radon_is_scikit_images(size, circle):
    place = torch.arange(size) - size // 2
    inside = place**2 + place[:, None] ** 2 < (size // 2 - 1) ** 2
    x = rand(2, 1, size, size) * (inside | (not circle))
    operator = linear.Radon(ANGLES, size, size if circle else None)
    expected = radon(x[1, 0].numpy(), ANGLES, circle=circle).T
    # scikit-image cuts each ray off at the diagonal, which loses a little of a corner.
    close(operator(x)[1, 0], torch.tensor(expected), 1e-10 if circle else 0.3)
    close(operator(x)[1, 0, :2], torch.tensor(expected)[:2])


@pytest.mark.parametrize(
    ("size", "detectors", "centre"),
    [(1, 2, 1), (2, 1, 0), (9, 40, 31.5), (97, 60, 10.3), (195, 276, 137.8)],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
def test_both_paths_sum_the_interpolant_and_have_exact_adjoints(
    size, detectors, centre, dtype, tolerance, monkeypatch
):
    x, y = randn(2, size, size), randn(2, len(ANGLES), detectors)
    expected = torch.stack([ray_sums(image.numpy(), ANGLES, detectors, centre) for image in x])
    A, scanner = (kind(ANGLES, size, detectors, centre) for kind in (linear.Radon, Geometry))
    monkeypatch.setattr(chunks, "POINTS", 10_000)
    for there in A(x.to(dtype)), chunks.project(x.to(dtype), scanner, False):
        assert relative_error(there, expected) < tolerance
    for back in A.adjoint(y.to(dtype)), chunks.project(y.to(dtype), scanner, True):
        assert abs((back * x).sum() - (expected * y).sum()) < tolerance * (expected * y).norm() * 4


@pytest.mark.parametrize("options", [(), (12,), (30, 4.4)])
def test_the_bound_is_just_above_the_norm(options):
    A, basis = linear.Radon(ANGLES, 12, *options), torch.eye(144).double().reshape(-1, 12, 12)
    assert 1 <= A.norm(basis) / torch.linalg.matrix_norm(A(basis).flatten(1), 2) < 1.01


def test_threads_change_no_bit(two_threads):
    A, x = linear.Radon(range(0, 180, 7), 130), torch.rand(3, 1, 130, 130)
    both = A(x), A.adjoint(A(x))
    torch.set_num_threads(1)
    assert torch.equal(both[0], A(x)) and torch.equal(both[1], A.adjoint(A(x)))


def test_a_nan_or_a_huge_value_stays_on_its_own_rays():
    A, x = linear.Radon(ANGLES, 100), rand(1, 100, 100)
    for value in float("nan"), 1e30:
        spoilt = x.clone()
        spoilt[0, 0, 49] = value
        assert 0 < (A(spoilt) != A(x)).sum(2).min() <= (A(spoilt) != A(x)).sum(2).max() <= 3


@pytest.mark.slow
@pytest.mark.parametrize(("size", "views"), [(362, 1000), (512, 720)])
def test_real_sizes_with_gradients(size, views):
    A, x = linear.Radon(np.arange(views) * 180 / views, size), torch.rand(1, 1, size, size)
    y = A(x.requires_grad_())
    expected = ray_sums(x[0, 0].detach().double().numpy(), A.angles[::97], A.detectors, A.centre)
    assert relative_error(y[0, 0, ::97], expected) < 1e-6
    assert torch.equal(torch.autograd.grad(y, x, y)[0], A.adjoint(y))


def test_radians_and_an_offset_for_a_centre_get_a_warning(recwarn):
    for angles in [0], [90, 91], range(0, 180, 4), [-7.5, 0, 7.5]:
        linear.Radon(angles, 8, centre=torch.tensor(3.5))
    assert not recwarn
    for first, last in (0, np.pi), (-np.pi / 2, np.pi / 2), (0, 2 * np.pi):
        with pytest.warns(UserWarning, match="look like radians"):
            linear.Radon(np.linspace(first, last, 30), 8)
    with pytest.warns(UserWarning, match="offset from the middle, add 6"):
        linear.Radon(ANGLES, 8, centre=-2.5)


def test_filtered_back_projection_is_as_good_as_scikit_images():
    angles, clean = np.arange(180.0), torch.tensor(PHANTOM)
    A = linear.Radon(angles, 96)
    y = A(clean[None])
    peer = torch.tensor(iradon(y[0].T.numpy(), angles, 96, circle=False))
    own = A.filtered_back_projection(y)[0]
    assert relative_error(own, clean) < 1.1 * relative_error(peer, clean)
    close(A.filtered_back_projection(1e20j * y.float())[0].imag / 1e20, own.float(), 1e-4)
    assert A.filtered_back_projection(y[:0]).shape == (0, 96, 96)


@pytest.mark.parametrize(
    ("angles", "options"),
    [
        (np.arange(0, 360, 2.0), ()),
        (np.r_[0:90:0.5, 90:180:2, 0, 0, 180][::-1].copy(), ()),
        (np.arange(200) * 111.246, ()),
        (np.arange(180.0), (96,)),
        (np.arange(180.0), (150, 61.3)),
    ],
    ids=["a whole turn", "uneven", "golden angle", "a circle", "off centre"],
)
def test_filtered_back_projection_takes_any_views(angles, options):
    A, clean = linear.Radon(angles, 96, *options), torch.tensor(PHANTOM)[None]
    x = A.filtered_back_projection(A(clean))
    assert relative_error(x, clean) < 0.13 and abs(x.mean() / clean.mean() - 1) < 0.01


def test_a_missing_wedge_is_not_given_to_the_views_beside_it():
    angles = np.arange(120.0)
    A = linear.Radon(angles, 96)
    y = A(torch.tensor(PHANTOM)[None])
    peer = torch.tensor(iradon(y[0].T.numpy(), angles, 96, circle=False))
    assert relative_error(A.filtered_back_projection(y)[0], peer) < 0.05


@pytest.mark.parametrize("shape", [(4, 6), (5, 6), (5, 7)])
def test_a_centred_fourier_transform_and_its_least_squares(shape):
    F, v, mask = linear.Fourier(centred=True), randn(1, *shape), rand(*shape).round()
    expected = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(v[0].numpy()), norm="ortho"))
    close(F(v)[0], torch.tensor(expected))
    close(F.adjoint(F(v)).real, v)
    target = torch.randn_like(F(v))
    x = prox.LeastSquares(target, mask * F).closed_form(v, 3.0)
    close(x + 3 * F.adjoint(mask * (F(x) - target)).real, v)
