"""Some slices of a scan, on their way from counts to corrected line integrals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Block(NamedTuple):
    """Some slices of a scan, with their flats and darks.

    Attributes:
        slices: The number of each slice in the scan.
        views: The number of each view in the scan. Corrections may drop some.
        values: float32 (slices, views, cells).
        flats: (slices, frames, cells), until the logarithm is taken.
        darks: (slices, frames, cells), until the logarithm is taken.
        flat_shares: (views, frames): the weight of each flat in each view. By default, all weigh the same.
    """

    slices: np.ndarray
    views: np.ndarray
    values: np.ndarray
    flats: np.ndarray | None = None
    darks: np.ndarray | None = None
    flat_shares: np.ndarray | None = None


def joined(blocks: Sequence[Block]) -> Block:
    """Return one block with the slices of all."""

    def join(name: str) -> np.ndarray | None:
        arrays = [getattr(block, name) for block in blocks]
        return None if arrays[0] is None else np.concatenate(arrays)

    if len(blocks) == 1:
        return blocks[0]
    return blocks[0]._replace(**{name: join(name) for name in ("slices", "values", "flats", "darks")})  # type: ignore[arg-type]
