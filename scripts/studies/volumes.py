"""Measure the filters across slices on real volumes, in dB over `auto` on each slice alone.

python scripts/study.py volumes FILE ... [--learn]

Each file is a TIFF stack of a reconstructed volume. Its middle is scanned anew, with photon noise.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import tifffile
import torch
from torch import Tensor

import learnfbp as lf
from learnfbp.cli import printed
from learnfbp.evaluation import write_csv
from learnfbp.training import learn_bank

SHAPE = (48, 128, 128)
GEOMETRY = lf.ParallelGeometry(128, 200, 136, 1.0)
THICKEST = 1.5  # The greatest line integral.
DOSES = ((500, 0.0), (5000, 0.0), (500, 0.8))  # Photons, and the blur of the scintillator in cells.
BLURS = np.arange(0.3, 2.0, 0.05)
FAINT = 0.03  # The contrast of the balls, as a share of the greatest value.
RADII, BALL_SPACING = (2, 4), 24  # In voxels.
STRENGTHS = (0.25, 0.5, 1.0)


def specimen(path: Path) -> np.ndarray:
    """Cut a cylinder from the middle of a volume, and take its darkest part as air."""
    volume = tifffile.imread(path).astype(np.float32)
    if volume.ndim != len(SHAPE) or np.less(volume.shape, SHAPE).any():
        raise lf.InputError(f"{path} has the shape {volume.shape}. Pass a volume of at least {SHAPE}.")
    top, back, left = (np.array(volume.shape) - SHAPE) // 2
    block = volume[top:, back:, left:][: SHAPE[0], : SHAPE[1], : SHAPE[2]]
    is_inside = np.hypot(*GEOMETRY.pixel_positions()) < GEOMETRY.width / 2
    return (block - np.quantile(block, 0.02)).clip(0) * is_inside


class Scanned(NamedTuple):
    """Line integrals without and with noise, and the volume in their unit."""

    clean: Tensor
    noisy: Tensor
    truth: Tensor

    def error(self, images: Any) -> float:
        """Return the mean squared error in dB."""
        return float(10 * np.log10(np.mean((np.asarray(images) - self.truth.numpy()) ** 2)))


def scanned(truth: np.ndarray, photons: int, blur: float, seed: int = 1) -> Scanned:
    """Simulate a scan of a volume, on a finer grid than that of the images."""
    finer = torch.from_numpy(np.stack([scipy.ndimage.zoom(one, 2, grid_mode=True, mode="reflect") for one in truth]))
    lines = lf.Radon(GEOMETRY.replace(image_size=2 * SHAPE[1], pixel_size=0.5))(finer.float()).numpy()
    unit = THICKEST / lines.max()
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-unit * lines)).astype(np.float32)
    noisy = np.log(photons / scipy.ndimage.gaussian_filter(counts, (blur, 0, blur)).clip(0.5))
    return Scanned(*(torch.from_numpy(one).float() for one in (unit * lines, noisy, unit * truth)))


def compare(truth: np.ndarray, photons: int, blur: float, learns: bool) -> dict[str, Any]:
    """Return the leads over `auto` on each slice."""
    scan = scanned(truth, photons, blur)
    alone = scan.error(lf.FBP(GEOMETRY, "auto")(scan.noisy))
    errors = {"across": scan.error(lf.FBP(GEOMETRY, "auto", across_slices=True)(scan.noisy))}
    plain = lf.FBP(GEOMETRY)(scan.noisy).numpy()
    errors["Gaussian"] = min(scan.error(scipy.ndimage.gaussian_filter(plain, width)) for width in BLURS)
    if learns:
        errors["learn"] = scan.error(learn_bank(scan.noisy, GEOMETRY, across_slices=True).model(scan.noisy))
    return {"photons": photons, "blur": blur} | {name: alone - error for name, error in errors.items()}


def balls(radius: float) -> Tensor:
    """Return a volume with balls of value one on a lattice."""
    z, y, x = (np.arange(count) % BALL_SPACING - BALL_SPACING // 2 for count in SHAPE)
    is_inside = np.hypot(*GEOMETRY.pixel_positions()) < GEOMETRY.width / 2 - BALL_SPACING // 2
    return torch.from_numpy((z[:, None, None] ** 2 + y[:, None] ** 2 + x**2 <= radius**2) * is_inside).float()


def faint_balls(truth: np.ndarray) -> Iterator[dict[str, Any]]:
    """Yield the retained share of faint balls' contrast, from the same noisy scan with and without the balls."""
    scan = scanned(truth, *DOSES[0])
    contrast = FAINT * float(scan.truth.max())
    models: dict[str, Any] = {"auto, slice by slice": lf.FBP(GEOMETRY, "auto")}
    models["auto"] = lf.FBP(GEOMETRY, "auto", across_slices=True)
    for strength in STRENGTHS:
        models[f"learn:{strength:g}"] = learn_bank(scan.noisy, GEOMETRY, across_slices=True, strength=strength).model
    alone = scan.error(models["auto, slice by slice"](scan.noisy))
    for name, model in models.items():
        without = model(scan.noisy)
        row = {"method": name, "dB": alone - scan.error(without)}
        for radius in RADII:
            added = model(scan.noisy + lf.Radon(GEOMETRY)(contrast * balls(radius))) - without
            row[f"balls of {radius}"] = float(added[balls(radius) > 0].mean()) / contrast
        yield row


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE")
    parser.add_argument("--learn", action="store_true", help="also train banks, and see what they leave of faint balls")
    arguments = parser.parse_args()
    volumes = {path.stem: specimen(path) for path in arguments.files}
    rows = ({"volume": name} | compare(one, *dose, arguments.learn) for name, one in volumes.items() for dose in DOSES)
    write_csv(printed(rows), arguments.output / "volumes.csv")
    if arguments.learn:
        rows = ({"volume": name} | row for name, one in volumes.items() for row in faint_balls(one))
        write_csv(printed(rows), arguments.output / "balls.csv")
