"""Picture files.

    photographs.py   reads and writes any format, and says what a conversion would lose
    photograph.py    the pixels and what they mean, whatever the format
    tiff.py, tiff_writing.py, png.py, jpeg.py, others.py      the formats
    tiff_metadata.py, exif.py      the tags that say what a picture means
    kernels.py       reads the kernel of a blur
    noise.py         estimates the noise
    restoring.py     runs a model tile by tile

A picture that is written in its own format keeps its file's metadata byte for byte. One that is
converted keeps what `Metadata` holds, as far as the new format has a place for it.
"""
