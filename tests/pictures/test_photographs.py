import logging
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import skimage
import tifffile
import torch
from PIL import Image, ImageOps
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchpds as pds
from torchpds.pictures import photographs, restoring

RANDOM = np.random.default_rng(0)


@pytest.fixture
def denoise(cli):
    """With a weight of 0, the model changes nothing."""

    def run(source, out, weight=0.0, fails=False):
        pds.save(pds.TotalVariationDenoiser(weight, 5), "model.pt")
        return cli("denoise", source, "--model", "model.pt", "--out", out, fails=fails)

    return run


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_every_bit_and_the_alpha_come_back(denoise, suffix, channels, dtype):
    pixels = RANDOM.integers(np.iinfo(dtype).max, size=(7, 9, channels), dtype=dtype).squeeze()
    if suffix == "png":
        Path("in.png").write_bytes(imagecodecs.png_encode(pixels))
    else:
        colours, alpha = "rgb" if channels > 2 else "minisblack", [2] * (1 - channels % 2)
        tifffile.imwrite(
            "in.tif", pixels, photometric=colours, extrasamples=alpha, compression="lzw"
        )
    for out, load in [("out.png", imagecodecs.imread), ("out.tiff", tifffile.imread)]:
        denoise(f"in.{suffix}", out)
        assert load(out).dtype == dtype and np.array_equal(load(out), pixels)
    denoise(f"in.{suffix}", "out.png", weight=0.2)
    changed = np.atleast_3d(imagecodecs.imread("out.png") != pixels).any((0, 1))
    assert changed.tolist() == [True] * (channels - 1) + [channels % 2 == 1]


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_a_picture_looks_the_same_way_up(denoise, suffix, orientation):
    image, exif = Image.fromarray(skimage.data.astronaut()[:20, :30]), Image.Exif()
    exif[0x0112] = orientation
    image.save(f"in.{suffix}", exif=exif, icc_profile=b"a profile")
    denoise(f"in.{suffix}", "out.png")
    before, after = (ImageOps.exif_transpose(Image.open(n)) for n in (f"in.{suffix}", "out.png"))
    assert np.array_equal(before, after) and after.info["icc_profile"] == b"a profile"


@pytest.mark.parametrize("mode", ["P", "1"])
def test_palettes_and_single_bits(denoise, mode):
    image = Image.fromarray(skimage.data.astronaut()[:20, :30]).convert(mode)
    image.save("in.png")
    denoise("in.png", "out.png")
    assert np.array_equal(Image.open("out.png").convert("RGB"), image.convert("RGB"))


def test_what_would_be_lost_is_refused(denoise, cli):
    Image.new("RGBA", (4, 4)).save("alpha.png")
    Image.new("CMYK", (4, 4)).save("print.jpg")
    Image.new("RGB", (4, 4)).save(
        "film.webp", save_all=True, append_images=[Image.new("RGB", (4, 4), "red")]
    )
    tifffile.imwrite("stack.tif", np.zeros((5, 6, 6), np.uint8))
    tifffile.imwrite("real.tif", np.zeros((6, 6), np.float32))
    Path("short.png").write_bytes(Path("alpha.png").read_bytes()[:45])
    Path("short.tif").write_bytes(Path("stack.tif").read_bytes()[:300])
    Path("huge.pgm").write_bytes(b"P5 90000 90000 255 ")
    Path("table.csv").write_text("0.1\n0.2\n")
    np.save("vector.npy", np.zeros(9))
    for source, cause in [
        ("alpha.png", "alpha"),
        ("print.jpg", "CMYK"),
        ("film.webp", "animated"),
        ("stack.tif", "5 pages"),
        ("real.tif", "float32"),
        ("short.png", "short.png cannot be read"),
        ("short.tif", "short.tif cannot be read"),
        ("huge.pgm", "the limit is"),
        ("vector.npy", "shape (9,)"),
    ]:
        assert cause in denoise(source, "out.jpg", fails=True)
    assert "write out.csv" in cli("denoise", "table.csv", "--out", "out.jpg", fails=True)
    assert "--out" in cli("denoise", "alpha.png", fails=True) and not Path("out.jpg").exists()


@pytest.mark.slow
def test_tiles_leave_no_seams(monkeypatch):
    monkeypatch.setattr(restoring, "TILE", 64)
    pixels, model = skimage.data.camera()[100:275, 200:321, None], pds.FilterDenoiser(iterations=4)
    whole = model(torch.tensor(pixels[None, None, ..., 0] / 255))[0, 0].detach().clamp(0, 1) * 255
    tiled = photographs.denoised(photographs.Photograph(pixels), model).pixels[..., 0]
    assert np.abs(tiled - whole.numpy()).max() < 0.6 < np.abs(pixels[..., 0] - whole.numpy()).max()


@pytest.mark.parametrize("network", ["filters", "tv"])
@pytest.mark.slow
def test_it_trains_on_a_folder_and_shows_it(cli, network):
    Path("clean").mkdir()
    for i in range(4):
        Image.fromarray(skimage.data.astronaut()[60 * i :, 150:][: 30 + 10 * i, :64]).save(
            f"clean/{i}.png"
        )
    Path("clean/notes.txt").write_text("no picture")
    options = ["train", "--task", "images", "--data", "clean", "--network", network, "--noise", 30]
    words = cli(*options, "--iterations", 3, "--steps", 15, "--out", "run").split()
    assert float(words[words.index("after.") - 1]) > float(words[words.index("before,") - 1])
    assert "notes.txt" in cli.stderr
    tags = EventAccumulator("run").Reload().Tags()
    assert tags["graph"] and "psnr/held_out" in tags["scalars"]
    assert ("FilterDenoiser/filters and their spectra" in tags["images"]) == (network == "filters")
    assert pds.load("run/model.pt")(torch.rand(2, 1, 5, 7)).shape == (2, 1, 5, 7)
    Path("clean/broken.jpg").write_bytes(b"\xff\xd8\xff no picture")
    cli(*options, "--iterations", 2, "--steps", 1)
    assert "warning: Leaving out a file" in cli.stderr and "broken.jpg" in cli.stderr


@pytest.mark.parametrize("kind", ["ASSOCALPHA", "UNASSALPHA"])
def test_alpha_keeps_its_kind(denoise, kind):
    pixels, alpha = np.full((4, 5, 4), 9, np.uint8), (tifffile.EXTRASAMPLE[kind],)
    tifffile.imwrite("in.tif", pixels, photometric="rgb", extrasamples=alpha)
    denoise("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages.first.extrasamples == alpha


def test_reading_leaves_other_libraries_logging_alone(tmp_path, caplog):
    tifffile.imwrite(tmp_path / "in.tif", np.zeros((4, 5), np.uint8))
    photographs.read(tmp_path / "in.tif")
    for name in ("tifffile", "imagecodecs"):
        logging.getLogger(name).warning("heard")
    assert caplog.messages == ["heard"] * 2


def test_a_tiff_whose_zero_is_white_keeps_its_look(denoise):
    tifffile.imwrite("in.tif", np.full((4, 5), 55, np.uint8), photometric="miniswhite")
    denoise("in.tif", "out.png")
    assert (np.asarray(Image.open("out.png")) == 200).all()
