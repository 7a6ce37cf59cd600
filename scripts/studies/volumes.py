"""Compare `auto` across the slices with `auto` on each slice, and with Ram-Lak under the best Gaussian blur.

python scripts/study.py volumes FILE ...

Each file is a TIFF stack of a reconstructed volume. Its middle is scanned anew, with photon noise.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import tifffile
import torch

import learnfbp as lf
from learnfbp.cli import printed
from learnfbp.evaluation import write_csv

SHAPE = (48, 128, 128)
GEOMETRY = lf.ParallelGeometry(128, 200, 136, 1.0)
THICKEST = 1.5  # The greatest line integral.
DOSES = ((500, 0.0), (5000, 0.0), (500, 0.8))  # Photons, and the blur of the scintillator in cells.
BLURS = np.arange(0.3, 2.0, 0.05)


def specimen(path: Path) -> np.ndarray:
    """Cut a cylinder from the middle of a volume, and take its darkest part as air."""
    volume = tifffile.imread(path).astype(np.float32)
    if volume.ndim != len(SHAPE) or np.less(volume.shape, SHAPE).any():
        raise lf.InputError(f"{path} has the shape {volume.shape}. Pass a volume of at least {SHAPE}.")
    top, back, left = (np.array(volume.shape) - SHAPE) // 2
    block = volume[top:, back:, left:][: SHAPE[0], : SHAPE[1], : SHAPE[2]]
    is_inside = np.hypot(*GEOMETRY.pixel_positions()) < GEOMETRY.width / 2
    return (block - np.quantile(block, 0.02)).clip(0) * is_inside


def compare(truth: np.ndarray, photons: int, blur: float) -> dict[str, Any]:
    """Return the leads over `auto` on each slice, in dB. The scan is made on a finer grid than the images."""
    finer = torch.from_numpy(np.stack([scipy.ndimage.zoom(one, 2, grid_mode=True, mode="reflect") for one in truth]))
    lines = lf.Radon(GEOMETRY.replace(image_size=2 * SHAPE[1], pixel_size=0.5))(finer.float()).numpy()
    unit = THICKEST / lines.max()
    counts = np.random.default_rng(1).poisson(photons * np.exp(-unit * lines)).astype(np.float32)
    sinograms = torch.from_numpy(np.log(photons / scipy.ndimage.gaussian_filter(counts, (blur, 0, blur)).clip(0.5)))

    def error(images: Any) -> float:
        return float(10 * np.log10(np.mean((np.asarray(images) - unit * truth) ** 2)))

    alone = error(lf.FBP(GEOMETRY, "auto")(sinograms))
    across = error(lf.FBP(GEOMETRY, "auto", across_slices=True)(sinograms))
    plain = lf.FBP(GEOMETRY)(sinograms).numpy()
    blurred = min(error(scipy.ndimage.gaussian_filter(plain, width)) for width in BLURS)
    return {"photons": photons, "blur": blur, "across": alone - across, "Gaussian": alone - blurred}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE")
    arguments = parser.parse_args()
    rows = ({"volume": path.stem} | compare(specimen(path), *dose) for path in arguments.files for dose in DOSES)
    write_csv(printed(rows), arguments.output / "volumes.csv")
