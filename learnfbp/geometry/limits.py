"""The limits on a geometry's counts and lengths."""

from typing import Any

from learnfbp.system.checks import InputError, positive_number

MAX_IMAGE_SIZE = 16_384
MAX_DETECTORS = 65_536
MAX_VIEWS = 100_000
_LENGTHS = (1e-15, 1e15)  # The shortest and the longest, in any unit.


def length(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a length whose powers and ratios stay within the range of floats."""
    shortest, longest = _LENGTHS
    if not shortest <= positive_number(name, value) <= longest:
        raise InputError(f"{name} is {value:g}, and a length must be from {shortest:g} to {longest:g}. Check its unit.")
    return float(value)


def check_width(cells: float) -> None:
    """Refuse an image that is absurdly many cells wide."""
    if cells > MAX_DETECTORS:
        raise InputError(
            f"The image is {cells:.3g} cells wide, and the limit is {MAX_DETECTORS}. "
            "Give pixel_size and detector_spacing in the same unit."
        )
