"""One slice of 2DeteCT, prepared as its publishers do."""

import re
from pathlib import Path

import numpy as np

from learnfbp.scans.readers.contents import Angles, Contents, Request
from learnfbp.scans.readers.stored import in_memory
from learnfbp.scans.readers.tiff import open_array
from learnfbp.system.checks import InputError

FAN = (431.019989, 529.000488)  # From the source to the axis and to the detector, in mm.
BINNED_CELL = 0.1496


def recognises(folder: Path) -> bool:
    """Tell whether this is `sliceNNNNN`, or one of its `modeN` folders."""
    is_mode = all((folder / name).exists() for name in ("sinogram.tif", "flat1.tif"))
    return is_mode or any(folder.glob("mode[123]/sinogram.tif"))


def read(folder: Path, request: Request) -> Contents:
    """Read a slice. The data set is the mode."""
    dataset = request.dataset
    if modes := sorted(path.parent.name for path in folder.glob("mode[123]/sinogram.tif")):
        if (dataset or (modes[0] if len(modes) == 1 else None)) not in modes:
            raise InputError(f"Choose a mode of {folder}: pass --dataset with one of {', '.join(modes)}.")
        folder = folder / (dataset or modes[0])
    number = re.fullmatch(r"slice([0-9]+)", folder.resolve().parent.name)
    if number is None:
        raise InputError(f"The detector's shift depends on the slice, so {folder} must lie in its sliceNNNNN folder.")

    def binned(name: str) -> np.ndarray:
        values = np.atleast_2d(open_array(folder / f"{name}.tif").read())
        return values[:, 0::2] + values[:, 1::2]

    dark, flat = binned("dark")[0], (binned("flat1")[0] + binned("flat2")[0]) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        passed = np.where(flat > dark, (binned("sinogram")[:-1] - dark) / (flat - dark), np.nan)
    alive = np.flatnonzero(flat > dark)
    if len(alive) < len(flat):
        passed = np.stack([np.interp(np.arange(len(flat)), alive, view[alive]) for view in passed])
    if int(number[1]) <= 2830 or 5521 <= int(number[1]) <= 5870:
        passed = np.concatenate([passed[:, 1:], 2 * passed[:, -1:] - passed[:, -2:-1]], axis=1)
    contents = Contents(f"2DeteCT, {folder.name}", in_memory(folder, -np.log(np.maximum(passed, 1e-6))))
    contents.angles, contents.unit = Angles(np.arange(len(passed)) * 360 / len(passed), "degrees", "2DeteCT"), "mm"
    contents.values, contents.fan, contents.detector_spacing = "line-integrals", FAN, BINNED_CELL
    return contents
