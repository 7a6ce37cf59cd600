"""Read whole frames quickly, with none of the corrections."""

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.opening.logarithm import line_integrals
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import filled


def rough_frames(scan: Scan, views: np.ndarray) -> np.ndarray:
    """Return (views, rows, cells) as line integrals, from one flat and one dark. Missing ones are not finite."""
    runs = np.split(views, np.flatnonzero(np.diff(views) != 1) + 1)
    values = np.concatenate([scan.data.read(slice(None), slice(run[0], run[-1] + 1)) for run in runs], axis=1)
    if scan.is_counts:
        flat, dark = (
            frames.read(slice(None), slice(frames.shape[1] // 2, frames.shape[1] // 2 + 1)) if frames else None
            for frames in (scan.flats, scan.darks)
        )
        values = line_integrals(Block(np.arange(len(values)), views, values, flat, dark), 1.0).values
    return values.swapaxes(0, 1)


def rough_projections(scan: Scan, views: np.ndarray) -> np.ndarray:
    """Return `rough_frames` with the missing samples filled in."""
    return filled(rough_frames(scan, views).copy())
