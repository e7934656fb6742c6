"""What `torchpds denoise` does to a picture's pixels, with the network that ships."""

from pathlib import Path

import numpy as np
import pytest
import skimage
import tifffile
import torch
from PIL import Image
from scipy import ndimage, signal

import torchpds as pds
from torchpds.pictures import restoring

CAMERA, ASTRONAUT = skimage.data.camera() / 1, skimage.data.astronaut() / 1
SHAKE = np.eye(7) + np.eye(7, k=1) * np.arange(7) / 3


def psnr(x, clean):
    return -10 * np.log10(np.mean(((np.asarray(x) / 1 - clean) / 255) ** 2) + 1e-20)


def denoised(cli, array, *options):
    np.save("in.npy", array)
    levels = printed(cli("denoise", "in.npy", "--out", "out.npy", *options))
    return np.load("out.npy"), levels


def with_noise(clean, noise, white=255):
    noisy = clean + np.random.default_rng(0).normal(0, noise, clean.shape)
    return noisy.round().clip(0, white).astype(np.uint8 if white == 255 else np.uint16)


def printed(output):
    return [float(word.strip(",")) for word in output.partition(":")[2].split()]


@pytest.mark.parametrize("noise", [3, 25])
def test_the_command_needs_no_model_and_no_noise_level(cli, noise):
    clean = skimage.data.astronaut()[30:190, 130:290]
    Image.fromarray(noisy := with_noise(clean, noise)).save("in.png")
    assert printed(cli("denoise", "in.png", "--out", "out.png")) == pytest.approx(
        [noise] * 3, rel=0.1, abs=1.2
    )
    assert psnr(np.array(Image.open("out.png")) / 1, clean) > psnr(noisy / 1, clean) + 1 + noise / 5


def test_each_channel_of_a_stack_has_its_own_noise_in_its_own_counts(cli):
    clean = 300 + 12.0 * skimage.data.camera()[60:160, 180:280]
    stack = np.stack([with_noise(np.stack([clean] * 2), noise, 4095) for noise in (30, 200)], 1)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    assert printed(cli("denoise", "in.tif", "--out", "out.tif")) == pytest.approx(
        [30, 200], rel=0.2
    )
    errors = (tifffile.imread("out.tif") - clean).std((0, 2, 3))
    assert errors[0] < 25 and errors[1] < 90
    assert not cli("denoise", "in.tif", "--out", "same.tif", "--noise", 0)
    assert np.array_equal(tifffile.imread("same.tif"), stack)


def test_a_drawing_and_a_clean_photograph_come_back_unharmed(cli):
    rows, columns = np.indices((90, 90))
    drawing = (60 + 40 * (np.hypot(rows - 40, columns - 50) // 6 % 4)).astype(np.uint8)
    for picture, least in [(drawing, 99), (skimage.data.camera()[:200, 100:300], 48)]:
        Image.fromarray(picture).save("in.png")
        cli("denoise", "in.png", "--out", "out.png")
        assert psnr(Image.open("out.png"), picture) > least


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["txt", "npy", "png"])
def test_a_blur_is_removed_up_to_the_borders(cli, kind):
    kernel = (np.pad(SHAKE, ((0, 1), (0, 0))) * 100).round().astype(np.uint8)
    {"txt": np.savetxt, "npy": np.save, "png": skimage.io.imsave}[kind](f"kernel.{kind}", kernel)
    scene = skimage.data.camera()[60:160, 180:280] / 1
    blurred, clean = signal.convolve2d(scene, kernel / kernel.sum(), "valid"), scene[3:-4, 3:-3]
    Image.fromarray(with_noise(blurred, 2)).save("in.png")
    cli("denoise", "in.png", "--blur", f"kernel.{kind}", "--out", "out.png")
    sharp, rim = np.array(Image.open("out.png")) / 1, np.ones(clean.shape, bool)
    rim[6:-6, 6:-6] = False
    assert psnr(sharp, clean) > psnr(blurred, clean) + 7
    assert psnr(sharp[rim], clean[rim]) > psnr(blurred[rim], clean[rim]) + 3


@pytest.mark.slow
def test_its_tiles_leave_no_seams(cli, monkeypatch):
    clean = skimage.data.camera()[50:250, 150:350] / 1
    np.save("in.npy", clean + np.random.default_rng(0).normal(0, 20, clean.shape))
    cli("denoise", "in.npy", "--out", "whole.npy", "--noise", 20)
    monkeypatch.setattr(restoring, "TILE", 72)
    cli("denoise", "in.npy", "--out", "tiled.npy", "--noise", 20)
    assert (
        "9/9" in cli.stderr
        and psnr(np.load("tiled.npy"), clean) > psnr(np.load("whole.npy"), clean) - 0.1
    )
    jumps = abs(np.diff(np.load("tiled.npy") - np.load("whole.npy"))).mean(0)
    assert jumps[[63, 131]].max() < 2 * np.median(jumps)


def test_a_filter_denoiser_is_rescaled_to_the_pictures_noise(cli):
    clean, model = skimage.data.camera()[60:160, 180:280] / 255, pds.FilterDenoiser(0.1, 4)
    np.save("in.npy", noisy := clean + np.random.default_rng(0).normal(0, 0.02, clean.shape))
    pds.save(model, "model.pt")
    cli("denoise", "in.npy", "--model", "model.pt", "--out", "out.npy", "--noise", 0.02)
    expected = model(torch.tensor(5 * (noisy - noisy.mean()) + 0.5)[None, None])[0, 0].detach()
    expected = ((expected.numpy() - 0.5) / 5 + noisy.mean()).clip(noisy.min(), noisy.max())
    assert np.allclose(np.load("out.npy"), expected, atol=1e-5)
    assert "cannot remove" in cli(
        "denoise", "in.npy", "--model", "model.pt", "--blur", "k", fails=True
    )


@pytest.mark.parametrize("noise", [0, 1, 3])
def test_texture_is_not_taken_for_noise(cli, noise):
    clean = skimage.data.gravel()[:200, :200] / 1
    after, _ = denoised(cli, before := with_noise(clean, noise))
    assert psnr(after, clean) > min(psnr(before, clean) - 0.2, 55)


@pytest.mark.parametrize(("gain", "offset"), [(1, 0), (4, 100)])
def test_counted_photons_are_denoised_where_they_are_bright_too(cli, gain, offset):
    random = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(random.random((160, 160)) < 0.001, 6, output=float)
    photons = 2 + 200 * spots / spots.max()
    clean, bright = offset + gain * photons, photons > 50
    before = offset + gain * (random.poisson(photons) + random.normal(0, 1.5, photons.shape))
    after, (level,) = denoised(cli, before)
    assert "grows" in cli.stderr and level == pytest.approx((before - clean).std(), rel=0.1)
    for part in (bright, ~bright):
        assert (after - clean)[part].std() < 0.35 * (before - clean)[part].std()


def test_a_clean_slice_among_noisy_ones_has_its_own_estimate(cli):
    clean = CAMERA[60:124, 180:244]
    before = np.stack([with_noise(clean, noise) for noise in (20, 20, 2, 20, 20)])
    after, _ = denoised(cli, before)
    assert "own estimates" in cli.stderr
    assert psnr(after[2], clean) > psnr(before[2], clean) and psnr(after[0], clean) > 28


def test_colours_are_denoised_together_and_unrelated_channels_apart(cli):
    unrelated = np.stack([CAMERA[80:160, left : left + 80] for left in (120, 200, 280)], 2)
    for clean, least in [(ASTRONAUT[70:150, 170:250], 0.7), (unrelated, -0.01)]:
        before = with_noise(clean, 15)
        apart = np.stack([denoised(cli, before[..., i], "--noise", 15)[0] for i in range(3)], 2)
        assert psnr(denoised(cli, before, "--noise", 15)[0], clean) > psnr(apart, clean) + least


@pytest.mark.slow
@pytest.mark.parametrize(("quality", "noise"), [(75, 10), (85, 20), (95, 15)])
def test_the_noise_of_a_jpeg_is_found_though_compression_has_shaped_it(cli, quality, noise):
    clean = ASTRONAUT[80:240, 150:278]  # with a black collar, where the noise is clipped
    Image.fromarray(with_noise(clean, noise)).save("in.jpg", quality=quality)
    cli("denoise", "in.jpg", "--out", "found.png")
    cli("denoise", "in.jpg", "--out", "given.png", "--noise", noise)
    assert psnr(Image.open("found.png"), clean) > psnr(Image.open("given.png"), clean) - 0.5


def test_a_jpeg_with_nothing_to_remove_is_not_compressed_again(cli):
    Image.fromarray(np.tile(np.arange(64, dtype=np.uint8), (64, 1))).save("in.jpg", quality=90)
    cli("denoise", "in.jpg", "--out", "out.jpg")
    assert (
        "looks clean" in cli.stderr and Path("out.jpg").read_bytes() == Path("in.jpg").read_bytes()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["in.tif", "in.jpg"])
def test_a_blur_with_no_noise_or_with_a_jpegs_does_not_ring(cli, name):
    kernel = np.pad(np.eye(15), 3) + np.pad(np.ones((1, 9)), ((3, 17), (3, 9)))
    np.savetxt("kernel.txt", kernel)
    scene = CAMERA[50:190, 150:290]
    blurred, clean = signal.convolve2d(scene, kernel / kernel.sum(), "valid"), scene[10:-10, 10:-10]
    Image.fromarray(with_noise(blurred, 0) if "jpg" in name else blurred.astype("f")).save(name)
    cli("denoise", name, "--blur", "kernel.txt", "--out", "out.npy")
    sharp, rim = np.load("out.npy"), np.ones(clean.shape, bool)
    rim[6:-6, 6:-6] = False
    assert psnr(sharp[rim], clean[rim]) > psnr(blurred[rim], clean[rim]) + 5


def test_a_blurred_texture_does_not_lower_the_estimate(cli):
    np.savetxt("kernel.txt", kernel := np.ones((3, 3)) / 9)
    blurred = signal.convolve2d(skimage.data.grass()[:100, :100], kernel, "valid")
    _, levels = denoised(cli, with_noise(blurred, 2), "--blur", "kernel.txt")
    assert levels == pytest.approx([2], rel=0.2)


def test_the_noise_may_be_given_for_each_channel_and_strange_units_get_a_warning(cli):
    before = with_noise(np.full((20, 20, 2), 100), 10)
    after, _ = denoised(cli, before, "--noise", "10,0")
    assert after[..., 0].std() < 3 and np.array_equal(after[..., 1], before[..., 1])
    assert not cli.stderr
    for array, noise in [(before, 0.04), (before / 255, 10)]:
        denoised(cli, array, "--noise", noise)
        assert "own units" in cli.stderr
    for noise, cause in [
        ("1,2,3", "2 channels"),
        ("-1", "must be"),
        ("nan", "must be"),
        ("", "must be"),
    ]:
        assert cause in cli("denoise", "in.npy", "--out", "out.npy", "--noise", noise, fails=True)


def test_a_noisy_channel_that_the_file_calls_alpha_gets_a_warning(cli):
    tifffile.imwrite("in.tif", with_noise(np.full((20, 20, 4), 100), 10), photometric="rgb")
    cli("denoise", "in.tif", "--out", "out.tif")
    assert "as alpha" in cli.stderr


@pytest.mark.parametrize("value", [1e5, -3e38])
@pytest.mark.parametrize("blurred", [False, True])
def test_one_wild_pixel_does_not_spoil_the_rest(cli, value, blurred):
    clean, kernel = CAMERA[100:164, 200:264], np.ones((3, 3)) / 9
    np.save("kernel.npy", kernel)
    y = ndimage.convolve(clean, kernel) if blurred else clean
    y = (y + np.random.default_rng(0).normal(0, 4, y.shape)).astype("f")
    options, scores = ["--blur", "kernel.npy"] * blurred, []
    for corner in (y[3, 3], value):
        y[3, 3] = corner
        scores.append(psnr(denoised(cli, y, *options)[0][16:, 16:], clean[16:, 16:]))
    assert scores[1] > scores[0] - 0.3
