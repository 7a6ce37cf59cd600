"""Detect a saturated detector. Its counts pile up at one value, where noise would scatter them."""

import numpy as np
import scipy.ndimage

from learnfbp.scans.block import Block
from learnfbp.scans.noise import BLURRED_CELLS, TRIED_VIEWS, robust_size
from learnfbp.scans.resampling import spread_over

_LEAST_SHARE = 0.005  # A smaller share of saturated samples does no visible harm.
_LEAST_NOISE = 5e-4  # The relative noise of four million photons. Data with less is taken for a simulation.


def _full_share(frames: np.ndarray, top: float) -> float:
    """Return the share of (slices, frames, cells) that is stuck at `top`. Zingers and hot cells are too narrow."""
    is_top = frames == top
    return float(scipy.ndimage.minimum_filter1d(is_top, BLURRED_CELLS + 1).mean())


def _is_noisy(frames: np.ndarray, top: float) -> bool:
    """Tell whether the counts below the top change from frame to frame in a way that no smooth shadow does."""
    if min(frames.shape[1:]) < 3:
        return False
    bends = np.diff(np.diff(np.where(frames < top, frames, np.nan), 2, axis=1), 2)
    bends = bends[np.isfinite(bends)]
    return len(bends) > 0 and bool(robust_size(bends) / 6 > max(_LEAST_NOISE * top, 1))


def saturation_warning(sample: Block) -> str:
    """Return a warning if the views or the flats of some slices of counts are saturated, or else nothing."""
    views = sample.values.shape[1]
    starts = spread_over(max(views - 2, 1), TRIED_VIEWS // 3)
    runs = np.concatenate([sample.values[:, start : start + 3] for start in starts])
    frames = {"views": runs} if sample.flats is None else {"views": runs, "flats": sample.flats}
    top = max(float(np.fmax.reduce(some, None)) for some in frames.values())
    shares = {name: _full_share(some, top) for name, some in frames.items()}
    # A constant flat may be synthetic, unless its value is 2^n - 1 and the views are noisy.
    is_last_value = top > 0 and np.log2(top + 1) % 1 == 0 and _is_noisy(runs, top)
    full = [name for name in frames if shares[name] > _LEAST_SHARE and (is_last_value or _is_noisy(frames[name], top))]
    if not full:
        return ""
    where = " and ".join(f"{shares[name]:.0%} of the {name}" for name in full)
    return (
        f"The detector is saturated: {where} are stuck at {top:g}. Thin parts and the outline of the sample are lost, "
        "and all values are too low. Scan again with a shorter exposure."
    )
