"""Simulated scans with one fault each, for the page "My image looks wrong"."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from matplotlib.figure import Figure

import learnfbp as lf
from learnfbp.data import Ellipse, Phantom
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.resampling import shifted_views

GEOMETRY = lf.ParallelGeometry(160, 240, 160, 1.0)
FAN = lf.FanGeometry(160, 360, 160, 600.0, 600.0, 1.0, 1.0)
PINS = Phantom(Ellipse(0.25, (3, 3), centre) for centre in ((-40, -20), (5, -16), (46, 20)))
INSIDE = [Ellipse(0.008, (12, 12), (24, 8)), Ellipse(-0.006, (8, 8), (-26, -6)), Ellipse(0.008, (3, 3), (-4, 18))]
OBJECT = Phantom([Ellipse(0.015, (66, 36), (2, -1), 0.3), *INSIDE])


class Fault(NamedTuple):
    """How the line integrals are spoilt, the options that leave that in the image, the object's size, and the beam."""

    spoil: Callable[[np.ndarray, np.random.Generator], np.ndarray]
    wrong: dict[str, Any]
    zoom: float = 1.0
    in_a_fan: bool = False


def _jittered(lines: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return shifted_views(lines[None], random.normal(0, 2.5, len(lines)))[0]


def _with_pins(lines: np.ndarray, _: np.random.Generator) -> np.ndarray:
    metal = scipy.ndimage.gaussian_filter1d(PINS.sinogram(FAN.with_wider_cells(0.2)).numpy(), 4)[:, 2::5]
    return -np.log((np.exp(-1.2 * lines - 2 * metal) + np.exp(-0.8 * lines - 0.5 * metal)) / 2)


def _with_haze(lines: np.ndarray, _: np.random.Generator) -> np.ndarray:
    source = scipy.ndimage.gaussian_filter1d(lines * np.exp(-lines), 0.2 * FAN.detectors, mode="constant")
    return -np.log(np.exp(-lines) + 0.4 * source)


FAULTS = {
    "rings": Fault(lambda lines, random: lines + random.normal(0, 0.02, lines.shape[1]), {"skip": "rings"}),
    "edges": Fault(lambda lines, _: lines, {"skip": "all", "axis": 84}),
    "cupping": Fault(
        lambda lines, _: -np.log((np.exp(-1.6 * lines) + np.exp(-0.4 * lines)) / 2), {"skip": "hardening"}
    ),
    "metal": Fault(_with_pins, {"skip": "metal,hardening"}, in_a_fan=True),
    "scatter": Fault(_with_haze, {"skip": "scatter,hardening"}, in_a_fan=True),
    "rim": Fault(lambda lines, _: lines, {"pad_edges": False}, zoom=2.4),
    "streaks": Fault(lambda lines, random: lines - 1.5 * (random.random(lines.shape) < 5e-4), {"skip": "all"}),
    "blur": Fault(_jittered, {"skip": "motion"}),
}


def picture(name: str) -> Figure:
    """Draw the image with the fault, and as `reconstruct` gives it with no flags."""
    fault, random = FAULTS[name], np.random.default_rng(0)
    geometry = FAN if fault.in_a_fan else GEOMETRY
    beam: dict[str, Any] = {"fan": (FAN.source_axis, FAN.source_detector), "detector_spacing": 1.0}
    lines = fault.spoil(OBJECT.scaled(1, fault.zoom).sinogram(geometry).numpy(), random)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.save(path := Path(folder, "scan.npy"), lines + random.normal(0, 0.004, lines.shape))
        scan = read_scan(path, angles=geometry.angles, values="line-integrals", **(beam if fault.in_a_fan else {}))
        images = {"wrong": Reconstruction(scan, **fault.wrong).images()[0], "mended": Reconstruction(scan).images()[0]}
    figure = Figure(figsize=(3.8, 2.1), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
        axes.imshow(image, "gray", vmin=0, vmax=0.024)
        axes.set_title(title, fontsize=9)
        axes.set_axis_off()
    return figure
