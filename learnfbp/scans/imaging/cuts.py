"""Vertical cuts through a volume, which are taken as its slices go by."""

from collections.abc import Iterable, Iterator

import numpy as np


class Cuts:
    """One `row` and one `column` of each of the slices `numbers`."""

    def __init__(self, numbers: range, row: int, column: int) -> None:
        self.numbers, self.row, self.column = numbers, row, column
        self.rows: list[np.ndarray] = []
        self.columns: list[np.ndarray] = []

    def taken_from(self, images: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Pass the images on."""
        for image in images:
            self.rows.append(image[self.row].copy())
            self.columns.append(image[:, self.column].copy())
            yield image

    def are_whole(self, numbers: range) -> bool:
        """Tell whether the cuts hold exactly the slices `numbers`."""
        return self.numbers == numbers and len(self.rows) == len(numbers)
