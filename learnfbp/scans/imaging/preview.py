"""Show an image in grey levels."""

import numpy as np

from learnfbp.system.files import PathLike, written_whole


def display_range(image: np.ndarray) -> tuple[float, float]:
    """Return the values of black and white: the 0.5th and the 99.9th percentile."""
    low, high = np.percentile(image, [0.5, 99.9])
    return float(low), float(high)


def write_preview(path: PathLike, image: np.ndarray) -> None:
    """Write an 8-bit PNG."""
    import PIL.Image

    low, high = display_range(image)
    grey = np.clip((image - low) / ((high - low) or 1), 0, 1)
    with written_whole(path) as partial:
        PIL.Image.fromarray(np.round(255 * grey).astype(np.uint8)).save(partial, "PNG")
