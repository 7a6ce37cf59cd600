"""Two numbers that tell test data apart. A hash would not do, since the last bits of an image depend on the CPU."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-5  # Data that differ by less than this share of their norm are the same.


class Fingerprint(NamedTuple):
    """The norm |x| of some samples x, and their inner product <x, w> with fixed random weights w of variance 1.

    A change d of the samples moves the product by about |d|.
    """

    norm: float
    product: float

    @classmethod
    def of_sample(cls, values: np.ndarray, index: int) -> "Fingerprint":
        """Return the fingerprint of one sample. Each `index` has weights of its own, so that the order counts."""
        random = np.random.RandomState(index)  # NumPy keeps the stream of this generator the same in all versions.
        squares = product = 0.0
        for plane in values.reshape(-1, values.shape[-2] * values.shape[-1]):
            numbers = plane.astype(np.float64)
            squares += float(np.square(numbers).sum())
            product += float((numbers * random.uniform(-math.sqrt(3), math.sqrt(3), len(numbers))).sum())
        return cls(math.sqrt(squares), product)

    @classmethod
    def joined(cls, parts: Iterable["Fingerprint"]) -> "Fingerprint":
        """Return the fingerprint of all samples together."""
        norms, products = zip(*parts, strict=True)
        return cls(math.hypot(*norms), math.fsum(products))

    def matches(self, other: "Fingerprint") -> bool:
        """Tell whether the data are the same but for rounding."""
        return math.dist(self, other) <= _ROUNDING * self.norm
