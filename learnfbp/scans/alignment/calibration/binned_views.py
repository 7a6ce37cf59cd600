"""Some whole projections of a scan, in bins."""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch

from learnfbp.estimation import is_truncated
from learnfbp.scans.alignment.orbit import is_far_aside, is_full_circle
from learnfbp.scans.block import Block
from learnfbp.scans.opening.frames import rough_projections
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import FEWEST_CELLS, FEWEST_SLICES, FEWEST_VIEWS
from learnfbp.system.progress import track

_BINS, _FINEST = (48, 64), 4  # Bins across the field of view: at least and at most, and the cells wanted in each.
_ROW_BINS = (12, 48)
_VIEWS_A_BIN = 4 / 3  # An offset panel gets twice as many, since each view shows half of the object.
_MOST_VALUES = 2**27  # The most pixels that are read, over all frames.


class BinnedViews(NamedTuple):
    """Binned projections, and where their bins lie on the panel.

    Attributes:
        values: Line integrals (rows, views, cells). Each view is the mean of some frames that follow each other.
        bin: The cells and the rows in one.
        middle: The panel's cell and row in the middle of all bins.
        angles: The angles of all views of the scan.
        frames: (views, frames): the indices into `angles` of the frames that each view is the mean of.
        is_wide: Whether the object reaches beyond the field of view.
        sees_lines_twice: Whether the scan goes all the way round, and its panel is not offset.
    """

    values: np.ndarray
    bin: np.ndarray
    middle: np.ndarray
    angles: np.ndarray
    frames: np.ndarray
    is_wide: bool
    sees_lines_twice: bool


def is_too_small(scan: Scan, angles: np.ndarray) -> bool:
    """Tell whether a scan has too few rows, views or cells for a calibration."""
    return scan.shape[0] < FEWEST_SLICES or len(angles) < FEWEST_VIEWS or scan.shape[2] < FEWEST_CELLS


def _groups(angles: np.ndarray, count: int, frame_size: int) -> np.ndarray:
    """Return (count, size) indices of consecutive frames. Their mean is a consistent view of a blurred object."""
    count, step = min(count, len(angles)), float(np.abs(np.diff(angles)).max())
    size = min(len(angles) // count, _MOST_VALUES // (count * frame_size), int(2 * np.pi / count / (step or np.inf)))
    size = max(1, size)
    return np.linspace(0, len(angles) - size, count).round().astype(int)[:, None] + np.arange(size)


def read_binned_views(
    scan: Scan, sample: Block, angles: np.ndarray, axis: float, shifts: np.ndarray | None, among: range | None = None
) -> BinnedViews:
    """Read and bin some projections, from `among` all. Match their levels to the `sample`, and undo any `shifts`."""
    assert scan.cone is not None
    rows, _, cells = scan.shape
    width = 2 * max(axis + 0.5, cells - 0.5 - axis)
    bins = int(np.clip(cells // _FINEST, *_BINS))
    across = math.ceil(width / bins)
    down = max(1, min(round(across / scan.cone.row_spacing), rows // _ROW_BINS[0]), math.ceil(rows / _ROW_BINS[1]))
    height, top = rows // down, rows % down // 2
    count, left = cells // across, cells % across // 2
    among, views, is_aside = among or range(len(angles)), [], is_far_aside(axis, cells)
    frames = among.start + _groups(angles[among], round(_VIEWS_A_BIN * bins) * (1 + is_aside), rows * cells)
    for group in track(frames, "Calibrating"):
        read = rough_projections(scan, sample.views[group])
        read -= np.median(read[:, sample.slices] - sample.values[:, group].swapaxes(0, 1), (1, 2), keepdims=True)
        for frame, shift in zip(read, shifts[group], strict=True) if shifts is not None else ():
            frame[:] = scipy.ndimage.shift(frame, -shift[::-1], order=1, mode="nearest")
        whole = read.mean(0)[top : top + height * down, left : left + count * across]
        views.append(whole.reshape(height, down, count, across).mean((1, 3)))
    far_end = sample.values if 2 * axis < cells else sample.values[..., ::-1]
    is_wide = is_truncated(torch.from_numpy(np.concatenate([far_end[..., ::-1], far_end], axis=-1)), deeply=True)
    middle = np.array([left + (count * across - 1) / 2, top + (height * down - 1) / 2])
    is_twice = is_full_circle(angles) and not is_aside
    return BinnedViews(np.stack(views, axis=1), np.array([across, down]), middle, angles, frames, is_wide, is_twice)
