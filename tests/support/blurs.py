"""SciPy's blurs, by our names for their borders."""

from scipy import ndimage, signal

MODES = {
    "circular": "wrap",
    "zeros": "constant",
    "reflect": "mirror",
    "replicate": "nearest",
    "valid": None,
}


def convolved(image, kernel, boundary):
    if boundary == "valid":
        return signal.convolve(image, kernel, "valid", "direct")
    return ndimage.convolve(image, kernel, mode=MODES[boundary])
