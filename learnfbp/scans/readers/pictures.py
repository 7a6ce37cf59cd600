"""PNG and JPEG pictures, as home-built scanners and cameras save their frames."""

import warnings
from pathlib import Path

import numpy as np

from learnfbp.scans.readers.stored import Key, Stored
from learnfbp.scans.resampling import spread_over
from learnfbp.system.checks import InputError, LearnFBPWarning, require_memory
from learnfbp.system.files import reading

_SCALE_COLOURS = 256  # A colour scale has at most so many. A camera's noise gives far more.
_CURVED = 0.05  # A scale's colours stray from a straight line by more than this share of its length. A tint's do not.
_LEAST_SPREAD = 0.1  # A share of the values' range. A dark frame has few colours too, but close together.
_TRIED_PIXELS = 2**16


def _shape(path: Path, kind: str) -> tuple[int, int]:
    import PIL.Image

    with reading(path, kind), PIL.Image.open(path) as picture:
        require_memory(32 * picture.height * picture.width, f"The picture {path}", "Bin or crop the scan.")
        return picture.height, picture.width


def _is_on_a_colour_scale(colours: np.ndarray) -> bool:
    """Tell whether (rows, columns, 3) are a plot, such as matplotlib saves, whose brightness is not its value."""
    pixels = colours.reshape(-1, 3)
    palette = np.unique(pixels[spread_over(len(pixels), _TRIED_PIXELS)], axis=0)
    if not 3 < len(palette) <= _SCALE_COLOURS:
        return False
    if palette.std(axis=0).max() < _LEAST_SPREAD * np.iinfo(colours.dtype).max:
        return False
    along, across, _ = np.linalg.svd(palette - palette.mean(0), compute_uv=False)
    return bool(across > _CURVED * along)


def _grey(path: Path, values: np.ndarray) -> np.ndarray:
    """Average the colours, and drop any opacity."""
    if values.ndim == 2:
        return values
    colours = values[..., :3] if values.shape[-1] > 2 else values[..., :1]
    if (colours != colours[..., :1]).any():
        if _is_on_a_colour_scale(colours):
            raise InputError(f"{path} shows its values on a colour scale. Save the values themselves, or in grey.")
        message = "The pictures have colours, whose mean is taken. That is wrong if they show values on a colour scale."
        warnings.warn(message, LearnFBPWarning, stacklevel=2)
    return colours.mean(-1, dtype=np.float32)


def open_png(path: Path) -> Stored:
    """Wrap a PNG picture. Pillow would cut one with colours to 8 bits."""
    import imagecodecs

    def fetch(key: Key) -> np.ndarray:
        with reading(path, "PNG"):
            return _grey(path, imagecodecs.png_decode(path.read_bytes()))[key]

    return Stored(path, _shape(path, "PNG"), np.dtype(np.float32), fetch)


def open_jpeg(path: Path) -> Stored:
    """Wrap a JPEG picture as the sensor saw it. A camera's note on which way is up may change from frame to frame."""
    import PIL.Image

    def fetch(key: Key) -> np.ndarray:
        with reading(path, "JPEG"), PIL.Image.open(path) as picture:
            return np.asarray(picture.convert("L"))[key]

    shape = _shape(path, "JPEG")
    warnings.warn(
        "JPEG is lossy and has only 8 bits, and a camera bends its values by a gamma curve, which is not undone here. "
        "The images will show shapes, but their values are not to scale. Save raw or 16-bit frames if you can.",
        LearnFBPWarning,
        stacklevel=2,
    )
    return Stored(path, shape, np.dtype(np.float32), fetch)
