"""Pixels and metadata through `torchpds denoise`. Files are written and judged by other readers."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence, IptcImagePlugin, PngImagePlugin

import torchpds as pds
from torchpds.pictures import photographs, restoring
from torchpds.pictures.kernels import read_kernel

XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><dc:creator>A lab</dc:creator></x:xmpmeta>'
IPTC = b"\x1c\x02\x78\x00\x07a title"
COPYRIGHT, EXIF, EXPOSURE, RATING, WHITE_POINT = 33432, 34665, 33434, 18246, 318


@pytest.fixture
def smooth(cli):
    """With total variation, whose weight is a share of white. At 0 it changes nothing."""

    def run(source, out, weight=0.05):
        pds.save(pds.TotalVariationDenoiser(weight, 20), "model.pt")
        cli("denoise", source, "--model", "model.pt", "--out", out)
        return cli.stderr

    return run


def noisy(shape, dtype=np.uint8, white=None):
    values = np.random.default_rng(0).uniform(0.4, 0.6, shape)
    return (values * (white or (1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max))).astype(
        dtype
    )


def smoother(after, before, axes):
    """Whether every image along the other axes has lost noise, and kept its mean."""
    assert (after.shape, after.dtype) == (before.shape, before.dtype)
    new, old = after.astype(float), before.astype(float)
    level = np.allclose(new.mean(axes), old.mean(axes), rtol=0.02)
    return level and (new.std(axes) < 0.6 * old.std(axes)).all()


def tags_of(name):
    with tifffile.TiffFile(name) as file:
        moved = ("StripOffsets", "StripByteCounts", "TileOffsets", "TileByteCounts")
        pages = [page.aspage() for page in file.pages]
        return [
            [(t.name, repr(t.value)) for t in page.tags if t.name not in moved] for page in pages
        ]


GEO = [(33550, 12, 3, (30.0, 30.0, 0.0)), (34735, 3, 8, (1, 1, 0, 1, 3072, 0, 1, 32633))]
GREY, ZC = (
    {"photometric": "minisblack"},
    {"metadata": {"axes": "ZCYX", "spacing": 0.4, "unit": "um"}},
)
CZ = {"metadata": {"axes": "CZYX", "PhysicalSizeX": 0.1}}
TIFFS = {
    "float": ((20, 30), "f4", {"compression": "zlib", "predictor": True, "extratags": GEO}),
    "double": ((20, 30), "f8", {"byteorder": ">", "resolution": (300, 150)}),
    "half": ((20, 30), "f2", {"bigtiff": True, "compression": "zstd"}),
    "signed": ((40, 50), "i2", {"tile": (16, 32), "compression": "lzw", "predictor": True}),
    "32 bits": ((20, 30), "u4", {"rowsperstrip": 3, "compression": "packbits", "byteorder": ">"}),
    "planes": ((3, 20, 30), "u2", {"photometric": "rgb", "planarconfig": 2, "compression": "lzw"}),
    "ImageJ": ((3, 2, 20, 30), "u2", {"imagej": True, "resolution": (2.5, 2.5), **ZC}),
    "one directory": ((3, 2, 20, 30), "f4", {"imagej": True, "truncate": True, **ZC}),
    "OME": ((2, 5, 20, 30), "u1", {"ome": True, "compression": "zlib", **GREY, **CZ}),
    "pages": ((5, 20, 30), "u1", {"metadata": None, "compression": "lzw", **GREY}),
    "plane tiles": ((3, 40, 50), "u1", {"photometric": "rgb", "planarconfig": 2, "tile": (16, 16)}),
    "volume": ((5, 20, 30), "u1", {"volumetric": True, "tile": (2, 16, 16), **GREY}),
}  # fmt: skip


@pytest.mark.parametrize("name", TIFFS)
def test_a_tiff_keeps_its_type_its_axes_and_every_tag(smooth, name):
    shape, dtype, options = TIFFS[name]
    tifffile.imwrite("in.tif", before := noisy(shape, dtype), **options)
    assert "warning" not in smooth("in.tif", "out.tif")
    assert smoother(after := tifffile.imread("out.tif"), before, (-2, -1))
    assert tags_of("out.tif") == tags_of("in.tif")
    if name in ("float", "pages", "ImageJ"):  # which Pillow reads too
        pages = [np.asarray(page) for page in ImageSequence.Iterator(Image.open("out.tif"))]
        assert np.array_equal(np.reshape(pages, shape), after)
    smooth("in.tif", "same.npy", 0)
    assert np.array_equal(np.load("same.npy"), before)


@pytest.mark.parametrize("tiled", [False, True])
def test_twelve_bits_stay_packed(smooth, tiled):
    before = noisy((20, 50), np.uint16, 4095)
    whole = np.pad(before, ((0, 0), (0, 14 * tiled)))  # two tiles of 32 pixels, or 48 bytes, across
    bits = np.unpackbits(whole.astype(">u2")[..., None].view(np.uint8), -1)[..., 4:]
    rows = np.packbits(bits.reshape(20, -1), -1)
    tifffile.imwrite("in.tif", rows, metadata=None, tile=(16, 48) if tiled else None)
    with tifffile.TiffFile("in.tif", mode="r+b") as file:
        for name, value in [("ImageWidth", 50), ("BitsPerSample", 12), ("TileWidth", 32)][
            : 2 + tiled
        ]:
            file.pages.first.tags[name].overwrite(value)
    smooth("in.tif", "out.tif")
    assert smoother(np.asarray(Image.open("out.tif")), before, (0, 1))
    assert tags_of("out.tif") == tags_of("in.tif") and "white level" in smooth("in.tif", "out.png")


def test_an_array_of_channels_that_tifffile_cut_into_pages(cli):
    tifffile.imwrite("in.tif", before := noisy((20, 30, 5), "f4"))
    cli("denoise", "in.tif", "--out", "out.tif")
    assert smoother(tifffile.imread("out.tif"), before, (0, 1))


def test_a_page_of_half_the_size_is_a_picture_too(smooth):
    pictures = [Image.fromarray(noisy((size, size))) for size in (64, 32)]
    pictures[0].save("in.tif", save_all=True, append_images=pictures[1:])
    assert not smooth("in.tif", "out.tif")
    for after, before in zip(ImageSequence.Iterator(Image.open("out.tif")), pictures, strict=True):
        assert smoother(np.asarray(after), np.asarray(before), (0, 1))


def test_a_part_of_an_ome_data_set_gives_its_own_slices_alone(smooth):
    planes = "".join(
        f'<TiffData FirstC="{c}"><UUID FileName="{c}.ome.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(2)
    )
    sizes = 'SizeX="30" SizeY="20" SizeZ="1" SizeC="2" SizeT="1"'
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint8" {sizes}>{planes}</Pixels>'
    text = f'<?xml version="1.0"?><OME UUID="urn:uuid:1"><Image>{pixels}</Image></OME>'
    tifffile.imwrite("1.ome.tif", before := noisy((20, 30)), description=text, metadata=None)
    assert "part of an OME data set" in smooth("1.ome.tif", "out.npy")
    assert smoother(np.load("out.npy"), before, (0, 1))


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (5, 4), "metadata": {"unit": "micron"}},
        {
            "ome": True,
            "metadata": {"PhysicalSizeX": 200, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.25},
        },
    ],
)
def test_a_microscopes_pixel_size_goes_into_a_png(smooth, options):
    tifffile.imwrite("in.tif", noisy((20, 30)), **options)
    assert "pixel size" not in smooth("in.tif", "out.png")
    assert np.allclose(Image.open("out.png").info["dpi"], (25400 / 0.2, 25400 / 0.25))


@pytest.mark.parametrize("dtype", ["u1", "i2", "f2"])
def test_no_pixel_becomes_a_missing_one(smooth, dtype):
    before = np.random.default_rng(0).choice([98, 100, 102], (30, 30), p=[0.49, 0.02, 0.49])
    tifffile.imwrite("in.tif", before.astype(dtype), extratags=[(42113, 2, None, "100")])
    smooth("in.tif", "out.tif", 5)
    after = tifffile.imread("out.tif")
    assert np.array_equal(after == 100, before == 100) and abs(after / 1 - 100).mean() < 1.1


def test_a_bmp_keeps_its_alpha_and_its_profile(smooth):
    before, profile = noisy((20, 30, 4)), b"a profile"
    masks = struct.pack("<4I4s", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"DEBM")
    header = struct.pack("<I2i2H6I", 124, 30, 20, 1, 32, 3, before.size, 0, 0, 0, 0) + masks
    header += bytes(52) + struct.pack("<3I", 124 + before.size, len(profile), 0)
    rest = header + before[::-1, :, [2, 1, 0, 3]].tobytes() + profile
    Path("in.bmp").write_bytes(b"BM" + struct.pack("<3I", 14 + len(rest), 0, 138) + rest)
    assert not smooth("in.bmp", "out.bmp") and not smooth("out.bmp", "out.png", 0)
    for name in ("out.bmp", "out.png"):
        after = np.asarray(Image.open(name))
        assert smoother(after[..., :3], before[..., :3], (0, 1))
        assert np.array_equal(after[..., 3], before[..., 3])
    assert Image.open("out.png").info["icc_profile"] == profile


def test_an_array_of_four_channels_becomes_a_png_with_alpha(smooth):
    np.save("in.npy", before := noisy((20, 30, 4)))
    smooth("in.npy", "out.png", 0)
    assert np.array_equal(Image.open("out.png"), before)


def test_what_lies_after_or_beside_a_picture_is_named(smooth):
    Image.fromarray(noisy((20, 30))).save("in.jpg", quality=100)
    Path("in.jpg").write_bytes(Path("in.jpg").read_bytes() + b"a film")
    Path("in.jgw").write_text("30\n0\n0\n-30\n500000\n4000000\n")
    warnings = smooth("in.jpg", "out.jpg")
    assert "data after the pixels" in warnings and "in.jgw; copy that to out.jgw" in warnings
    assert Image.open("out.jpg").quantization == Image.open("in.jpg").quantization


def test_what_cannot_be_done_is_refused_before_any_pixel_is_read_or_denoised(cli, monkeypatch):
    monkeypatch.setattr(restoring, "denoised", None)
    np.save("wide.npy", noisy((8, 17000)))
    assert "pixels across" in cli("denoise", "wide.npy", "--out", "out.webp", fails=True)
    Image.new("L", (8, 8)).save("in.gif")
    assert "picture as PNG" in cli("denoise", "in.gif", "--out", "out.gif", fails=True)
    monkeypatch.setattr(photographs, "MOST_VALUES", 20 * 30 * 3 - 1)
    monkeypatch.setattr(Path, "read_bytes", None)
    np.save("in.npy", pixels := noisy((20, 30, 3)))
    for suffix in ("png", "jpg", "tif", "webp", "bmp", "ppm", "npy"):
        if suffix != "npy":
            Image.fromarray(pixels).save(f"in.{suffix}")
        assert "1,800 values" in cli("denoise", f"in.{suffix}", "--out", "out.tif", fails=True)


def test_several_pictures_and_a_lossy_one_in_one_tiff(smooth):
    pictures = noisy((32, 48, 3)), noisy((24, 16), np.uint16)
    tifffile.imwrite("in.tif", pictures[0], compression="jpeg")
    tifffile.imwrite("in.tif", pictures[1], append=True)
    smooth("in.tif", "out.tif")
    pairs = zip(
        *(map(np.array, ImageSequence.Iterator(Image.open(n))) for n in ("out.tif", "in.tif"))
    )
    assert [smoother(*pair, (0, 1)) for pair in pairs] == [True, True]


def test_an_extra_channel_is_denoised_and_alpha_is_not(smooth):
    tifffile.imwrite("in.tif", before := noisy((20, 30, 5)), photometric="rgb", extrasamples=[0, 2])
    smooth("in.tif", "out.tif")
    after = tifffile.imread("out.tif")
    assert smoother(after[..., :4], before[..., :4], (0, 1)) and tags_of("out.tif") == tags_of(
        "in.tif"
    )
    assert np.array_equal(after[..., 4], before[..., 4])


def test_a_palette_tiff_stays_in_eight_bits_with_its_alpha(smooth):
    image = Image.fromarray(noisy((20, 30, 3))).quantize().convert("PA")
    image.putalpha(Image.fromarray(noisy((20, 30))))
    image.save("in.tif", dpi=(300, 300), tiffinfo={COPYRIGHT: "mine", 65000: "a private tag"})
    assert smooth("in.tif", "out.tif", 0) == "warning: out.tif cannot keep the picture's palette.\n"
    after = Image.open("out.tif")
    assert after.tag_v2[65000] == "a private tag"
    assert np.array_equal(after, Image.open("in.tif").convert("RGBA")) and after.mode == "RGBA"
    assert after.info["dpi"] == (300, 300) and after.tag_v2[COPYRIGHT] == "mine"


def test_missing_values_stay_missing(smooth):
    before = noisy((20, 30), "f4")
    before[3:6, 4], before[10, 10:20] = np.nan, -9999
    tifffile.imwrite("in.tif", before, extratags=[(42113, 2, None, "-9999")])
    smooth("in.tif", "out.tif")
    after, known = tifffile.imread("out.tif"), before > 0
    assert np.array_equal(after[~known], before[~known], equal_nan=True)
    assert smoother(after[known], before[known], 0)


@pytest.mark.parametrize("dtype", ["u1", ">i4", "f8"])
@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((20, 30), (0, 1)),
        ((20, 30, 3), (0, 1)),
        ((3, 20, 30), (1, 2)),
        ((2, 6, 20, 30), (2, 3)),
        ((20, 30, 7), (0, 1)),
    ],
)
def test_an_array_keeps_its_shape_and_type(smooth, shape, axes, dtype):
    np.save("in.npy", before := noisy(shape, dtype))
    smooth("in.npy", "out.npy")
    smooth("in.npy", "out.tif")
    assert smoother(np.load("out.npy"), before, axes)
    assert np.array_equal(tifffile.imread("out.tif"), np.load("out.npy"))


@pytest.mark.parametrize("suffix", ["webp", "bmp", "ppm", "png", "tif"])
def test_formats_of_eight_bits_convert_without_loss(smooth, suffix):
    np.save("in.npy", before := noisy((20, 30, 3)))
    smooth("in.npy", f"out.{suffix}", 0)
    assert np.array_equal(Image.open(f"out.{suffix}"), before)
    Image.fromarray(before).save(f"in.{suffix}", lossless=True)
    smooth(f"in.{suffix}", f"out.{suffix}")
    assert smoother(np.asarray(Image.open(f"out.{suffix}")), before, (0, 1))


@pytest.mark.parametrize("header", [b"P6", b"P3"])
def test_a_pnm_keeps_its_levels_and_comments(smooth, header):
    before = noisy((4, 5, 3), ">u2", 1023)
    body = before.tobytes() if header == b"P6" else " ".join(map(str, before.ravel())).encode()
    Path("in.ppm").write_bytes(header + b"\n# a camera\n5 4\n1023\n" + body)
    smooth("in.ppm", "out.ppm", 0)
    assert Path("out.ppm").read_bytes() == b"P6\n# a camera\n5 4\n1023\n" + before.tobytes()


def test_a_png_keeps_its_chunks_or_names_them(smooth):
    chunks = PngImagePlugin.PngInfo()
    for name, body in [
        (b"gAMA", struct.pack(">I", 45455)),
        (b"cHRM", bytes(range(32))),
        (b"sRGB", b"\1"),
    ]:
        chunks.add(name, body)
    chunks.add_text("Author", "A lab")
    chunks.add_itxt("XML:com.adobe.xmp", XMP.decode())
    Image.fromarray(noisy((20, 30, 3))).save("in.png", pnginfo=chunks, dpi=(300, 200))
    assert "warning" not in smooth("in.png", "out.png")
    assert Image.open("out.png").info == Image.open("in.png").info
    assert "gamma, chromaticities, sRGB mark, text 'Author'" in smooth("in.png", "out.jpg")


def described(name):
    image, exif = Image.fromarray(noisy((20, 30, 3))), Image.Exif()
    exif[COPYRIGHT], exif[EXIF] = "© mine".encode(), {EXPOSURE: 0.25}
    exif[RATING], exif[WHITE_POINT] = 3, (0.25, 0.5)
    if name.endswith("tif"):
        exif[700], exif[33723] = XMP, IPTC
        return image.save(name, dpi=(300, 200), tiffinfo=dict(exif))
    resource = b"Photoshop 3.0\08BIM\4\4\0\0" + struct.pack(">I", len(IPTC)) + IPTC
    extra = struct.pack(">HH", 0xFFED, len(resource) + 2) + resource
    image.save(name, dpi=(300, 200), exif=exif, xmp=XMP, extra=extra)


@pytest.mark.parametrize("source", ["in.jpg", "in.tif"])
@pytest.mark.parametrize(
    ("out", "lost"),
    [("out.jpg", ""), ("out.tif", ""), ("out.png", "IPTC"), ("out.webp", "resolution, IPTC")],
)
def test_metadata_carry_over_or_are_named(smooth, source, out, lost):
    described(source)
    warnings = smooth(source, out)
    assert warnings == (f"warning: {out} cannot keep the picture's {lost}.\n" if lost else "")
    after = Image.open(out)
    exif = after.getexif()
    assert "© mine".encode() in Path(out).read_bytes() and exif.get_ifd(EXIF)[EXPOSURE] == 0.25
    assert (exif[RATING], exif[WHITE_POINT]) == (3, (0.25, 0.5))
    assert after.info["xmp"] == XMP
    assert "resolution" in lost or np.allclose(
        np.array(after.info["dpi"], float), (300, 200), atol=0.02
    )
    assert "IPTC" in lost or IptcImagePlugin.getiptcinfo(after) == {(2, 120): b"a title"}


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_in_its_own_format_a_turned_picture_stays_as_it_was_stored(smooth, suffix):
    exif, decode = Image.Exif(), imagecodecs.imread
    exif[0x0112] = 6
    Image.fromarray(before := noisy((20, 30, 3))).save(f"in.{suffix}", exif=exif, lossless=True)
    smooth(f"in.{suffix}", f"out.{suffix}", 0)
    assert np.array_equal(decode(f"out.{suffix}"), before)
    assert Image.open(f"out.{suffix}").getexif()[0x0112] == 6


@pytest.mark.parametrize("text", ["1 1\n2 4\n", '# a blur\n"1","1"\r\n"2","4"', "0,5;0,5\n1;2\n\n"])
def test_a_kernel_is_read_as_people_write_it(tmp_path, text):
    (tmp_path / "kernel").write_text(text)
    assert read_kernel(tmp_path / "kernel").tolist() == [[1 / 8, 1 / 8], [2 / 8, 4 / 8]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#DIV/0!,1\n2,4", "row 1 holds '#DIV/0!'"),
        ("1,,1\n2,,4", "row 1 holds ''"),
        ("1 1\n2", "row 2 has 1 numbers"),
        ("0,1,2\n0.2,0.6,0.2", "numbers the columns"),
        ("1 -1", "positive sum"),
        ("1 nan", "holds 'nan'"),
        ("", "empty"),
    ],
)
def test_what_is_no_kernel_is_refused(tmp_path, text, cause):
    (tmp_path / "kernel").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_kernel(tmp_path / "kernel")


def test_a_kernel_may_be_drawn_on_a_transparent_ground(tmp_path):
    Image.fromarray(np.uint8([[[255, 0], [255, 50], [255, 150]]])).save(tmp_path / "kernel.png")
    assert read_kernel(tmp_path / "kernel.png").tolist() == [[0, 0.25, 0.75]]


def test_a_table_whose_first_sample_is_p1_is_no_picture(cli):
    Path("probes.tsv").write_text("".join(f"P1\t1\t{100 * i + 1}\t0.{i}5\n" for i in range(9)))
    assert cli("denoise", "probes.tsv").count("\n") == 10


def test_damaged_exif_is_left_out_of_a_conversion_with_a_warning(smooth):
    text_for_a_number = struct.pack("<2sHIHHHI4sI", b"II", 42, 8, 1, 0x0213, 2, 4, b"abc", 0)
    Image.fromarray(noisy((20, 30))).save("in.jpg", exif=b"Exif\0\0" + text_for_a_number)
    assert "damaged Exif" in smooth("in.jpg", "out.png") and not Image.open("out.png").getexif()
