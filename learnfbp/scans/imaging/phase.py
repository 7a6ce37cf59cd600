"""Phase retrieval for an object of one material: Paganin, Mayo, Gureyev, Miller and Wilkins (2002).

The transmission of each projection is divided by 1 + pi * wavelength * distance * (delta / beta) * |f|^2, where f is
the spatial frequency. The filter undoes the fringes of a short propagation, and leaves the attenuation.
"""

import math

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from learnfbp.operators import run_jobs
from learnfbp.scans.decision import Decision
from learnfbp.scans.imaging.row_bands import Band, RowBands, cut
from learnfbp.scans.imaging.rows import Read
from learnfbp.scans.imaging.streaming import stream
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.scans.readers.units import MICROMETRES
from learnfbp.system.checks import InputError

_KEV_MM = 1.239842e-6  # Planck's constant times the speed of light: an energy in keV times its wavelength in mm.
_REACH = 8  # In widths of the filter. Its kernel falls by a factor of e with each.
_LEAST_BAND = 32  # Rows.
_NARROWEST = 0.05  # In cells. Such a filter changes no frequency by more than 5%.
_VALUES_AT_ONCE = 2**21
_DARKEST = 1e-6  # The least transmission. Behind an opaque part, rounding could give zero or less.


def choose_width(scan: Scan, options: Options) -> Decision[float | None]:
    """Return the width of the filter in cells: the distance over which its kernel falls by a factor of e."""
    if options.paganin is None:
        return Decision(None)
    millimetres = MICROMETRES[scan.unit or "mm"] / MICROMETRES["mm"]
    energy, spacing = options.energy or scan.energy, scan.detector_spacing or options.pixel_size
    behind = (scan.fan[1] - scan.fan[0]) * millimetres if scan.fan else None
    distance = options.distance or scan.distance or behind
    if not (energy and distance and spacing):
        needed = {"--energy KEV": energy, "--distance MM": distance, "--detector-spacing MM": spacing}
        lacking = " and ".join(flag for flag, value in needed.items() if not value)
        raise InputError(f"--paganin needs what the file does not say. Pass {lacking}.")
    # A beam that spreads acts as a parallel one, with both the distance and the cells divided by its magnification.
    magnification = scan.fan[1] / scan.fan[0] if scan.fan else 1.0
    cell = spacing * millimetres / magnification
    width = math.sqrt(_KEV_MM / energy * distance / magnification * options.paganin / (4 * math.pi)) / cell
    setting = f"delta / beta {options.paganin:g}, {energy:g} keV, {distance:g} mm and cells of {1e3 * cell:.4g} um"
    units = "Check the units: the distance and --detector-spacing are in mm."
    if width > scan.shape[2]:
        raise InputError(f"For {setting}, Paganin's filter is wider than the detector. {units}")
    warning = f"For {setting}, Paganin's filter changes next to nothing. {units}" if width < _NARROWEST else ""
    return Decision(width, f"Phase: Paganin's filter for {setting}. It is {width:.2g} cells wide.", warning)


def retrieved(line_integrals: np.ndarray, width: float) -> np.ndarray:
    """Filter (rows, views, cells). Each projection is mirrored at its borders."""
    rows, _, cells = line_integrals.shape
    squares = (np.arange(rows)[:, None, None] / rows) ** 2 + (np.arange(cells) / cells) ** 2
    waves = scipy.fft.dctn(np.exp(-line_integrals), axes=(0, 2), overwrite_x=True)
    waves /= (1 + (np.pi * width) ** 2 * squares).astype(np.float32)
    return -np.log(np.maximum(scipy.fft.idctn(waves, axes=(0, 2), overwrite_x=True), _DARKEST))


class Retrieval:
    """Returns any slices after Paganin's filter. `read` returns them unfiltered, and `shape` is the whole scan's."""

    def __init__(self, read: Read, shape: tuple[int, int, int], width: float) -> None:
        self._read, self._shape, self._width = read, shape, width
        self._margin = math.ceil(_REACH * width)
        height = max(_LEAST_BAND, self._margin)
        self._before, self._after = (RowBands(make, shape[0], height) for make in (self._stored, self._filtered))

    def _stored(self, rows: range) -> Band:
        band = Band(rows, *self._shape[1:])
        for row, sinogram in zip(rows, stream(self._read, rows, math.prod(self._shape[1:]), False), strict=True):
            band.write(row, 0, sinogram)
        return band

    def _filtered(self, rows: range) -> Band:
        count, views, cells = self._shape
        around = range(max(0, rows.start - self._margin), min(count, rows.stop + self._margin))
        before, band = self._before.holding(around), Band(rows, views, cells)
        step = max(1, _VALUES_AT_ONCE // (len(around) * cells))

        def filter_views(first: int) -> None:
            values = retrieved(cut(before, range(first, min(first + step, views))), self._width)
            for row in rows:
                band.write(row, first, values[row - around.start])

        run_jobs(filter_views, range(0, views, step))
        return band

    def __call__(self, start: int, stop: int) -> Tensor:
        return torch.from_numpy(cut(self._after.holding(range(start, stop)), range(self._shape[1])))
