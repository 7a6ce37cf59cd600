"""From detector counts to line integrals. Arrays are (slices, views, cells)."""

import numpy as np
import scipy.ndimage


def looks_like_intensities(sinograms: np.ndarray) -> bool:
    """Tell counts, which are highest where the beam passes the object, from line integrals, which are lowest there."""
    profile, ends = sinograms.mean(axis=(0, 1)), max(1, sinograms.shape[-1] // 20)
    # If the object covers one end of the detector, the other is the one that changes less from view to view.
    air = np.median(min(sinograms[..., :ends], sinograms[..., -ends:], key=lambda end: end.var(axis=1).mean()))
    return bool(profile.min() >= -1e-3 * air and air > 1.001 * profile.mean() > 0)


def open_beam(counts: np.ndarray) -> np.ndarray:
    """Estimate the count without the object, for each slice, from the cells that are brightest in all views."""
    profiles = counts.mean(axis=1)
    levels = []
    for profile, scatter in zip(profiles, counts.std(axis=1) / np.sqrt(counts.shape[1]), strict=True):
        top = scipy.ndimage.median_filter(profile, 3).max()  # One hot pixel is not the beam.
        levels.append(np.median(profile[profile >= top - 4 * np.median(scatter[profile >= top])]))
    return np.array(levels)[:, None, None]


def line_integrals(counts: np.ndarray, flat: np.ndarray | None, dark: np.ndarray | float) -> tuple[np.ndarray, int]:
    """Return -ln((counts - dark) / (flat - dark)), and how many samples had to be filled in.

    A cell that does not respond to the beam, and a count at or below the dark level, have no logarithm. They take
    values interpolated from their neighbours in the view.
    """
    counts = counts - dark
    beam = open_beam(counts) if flat is None else flat - dark
    bad = (counts <= 0) | (beam <= 0.01 * np.maximum(np.median(beam, axis=-1, keepdims=True), 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.where(bad, 0, np.log(beam / counts)).astype(np.float32)
    cells = np.arange(counts.shape[-1])
    for index in zip(*np.nonzero(bad.any(-1) & ~bad.all(-1)), strict=True):
        values[index] = np.interp(cells, cells[~bad[index]], values[index][~bad[index]])
    for sinogram, blank in zip(values, bad.all(-1), strict=True):
        if blank.any() and not blank.all():  # A view without beam takes the nearest one with.
            sinogram[:] = sinogram[scipy.ndimage.distance_transform_edt(blank, return_indices=True)[1][0]]
    return values, int(bad.sum())
