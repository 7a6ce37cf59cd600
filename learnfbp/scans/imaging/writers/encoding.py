"""The numbers in an output file: floats or whole numbers, of attenuation or of Hounsfield units."""

from typing import Any, NamedTuple

import numpy as np

from learnfbp.system.checks import InputError, one_of, positive_number, real_number

TYPES = ("float32", "uint8", "uint16")
# A window that is found from some slices is widened by this share at each end, for what the others may hold.
_MARGINS = {"uint8": 0.05, "uint16": 0.5}
_LEAST_MARGIN = 0.01  # For rounding alone.
_LEAST_HOUNSFIELD = -8192  # With this as the lowest of 16 bits, each step is one Hounsfield unit.


class Encoding(NamedTuple):
    """How images are stored.

    Attributes:
        type: One of `TYPES`.
        window: For whole numbers, the values of the lowest and of the highest. With `water`, in Hounsfield units.
        water: The attenuation of water. With it, the values are 1000 (attenuation / water - 1).
        is_users: Whether the user chose the window, and so expects values to be clipped.
    """

    type: str = "float32"
    window: tuple[float, float] | None = None
    water: float | None = None
    is_users: bool = False

    def check(self) -> None:
        """Refuse wrong values."""
        one_of("type", self.type, TYPES)
        if self.water is not None:
            positive_number("--water", self.water)
        if self.window is not None and not self.is_whole:
            raise InputError("--window is for whole numbers. Pass --type uint8 or --type uint16 too.")
        if self.window and real_number("--window", self.window[0]) >= real_number("--window", self.window[1]):
            raise InputError("--window takes LOW and then HIGH, and LOW must be the lower.")

    @property
    def is_whole(self) -> bool:
        """Whether whole numbers are stored."""
        return self.type in _MARGINS

    @property
    def dtype(self) -> np.dtype:
        """The type in the file."""
        return np.dtype(self.type).newbyteorder("<")

    @property
    def scale(self) -> tuple[float, float]:
        """The slope and the intercept that turn a stored number back into a value."""
        if self.window is None:
            return 1.0, 0.0
        return (self.window[1] - self.window[0]) / np.iinfo(self.dtype).max, self.window[0]

    def values(self, images: np.ndarray) -> np.ndarray:
        """Return images in the output's unit."""
        return images if self.water is None else images * np.float32(1000 / self.water) - np.float32(1000)

    def stored(self, values: np.ndarray) -> np.ndarray:
        """Return values as the file has them."""
        if self.is_whole:
            slope, intercept = self.scale
            values = np.clip(np.rint((values - intercept) / slope), 0, np.iinfo(self.dtype).max)
        return np.ascontiguousarray(values, self.dtype)

    def around(self, low: float, high: float) -> "Encoding":
        """Return this encoding with a rounded window around [low, high], with a margin for values not yet seen."""
        steps = (_LEAST_HOUNSFIELD, _LEAST_HOUNSFIELD + np.iinfo(self.dtype).max)
        margin = _MARGINS[self.type] * ((high - low) or abs(high) or 1)
        if self.water and steps[0] <= low - margin and high + margin <= steps[1]:
            return self._replace(window=(float(steps[0]), float(steps[1])))
        return self._with_margin(low, high, margin)

    def widened(self, low: float, high: float) -> "Encoding":
        """Return this encoding with a window just wide enough for a range that is known to hold all values."""
        return self._with_margin(low, high, _LEAST_MARGIN * (high - low))

    def _with_margin(self, low: float, high: float, margin: float) -> "Encoding":
        digits = 2 - int(np.floor(np.log10(margin)))
        return self._replace(window=(round(low - margin, digits), round(high + margin, digits)))

    def record(self) -> dict[str, Any]:
        """Return the type, the window and the water value, where they are set, ready for JSON."""
        whole = {"type": self.type, "window": list(self.window)} if self.window else {}
        return whole | ({"water": self.water} if self.water else {})

    def in_words(self) -> str:
        """Return a note, unless plain attenuation is stored."""
        words = [f"Hounsfield units, with water at {self.water:g}"] if self.water else []
        if self.window:
            low, high = self.window
            words.append(f"{self.type}, from {low:g} at 0 to {high:g} at {np.iinfo(self.dtype).max}")
        return f"Output: {'; '.join(words)}." if words else ""
