"""Section 5.3 of Beckmann and Nickel, on your own copy of 2DeteCT. It is untested on the real files.

python scripts/twodetect.py ROOT [--references DIR] [--slices 1942 ...] [--tune 50]
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import tifffile
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.cli import run_script
from learnfbp.evaluation import Page, plot_images, write_csv
from learnfbp.scans import Reconstruction, read_scan

PIXEL = 0.11379701  # In mm. The references hold attenuation per pixel.
LEVELS = (0.004, 0.008, 0.016, 0.023, 0.032, 0.045, 0.064)
CANDIDATES = {
    **{name: [name] for name in ("ram-lak", "shepp-logan", "cosine", "mr-fbp", "auto")},
    "hamming": [f"hamming:1:{beta}" for beta in (0.5, 0.6, 0.7, 0.8, 0.9, 1)],
    "mr-fbp-gm": [f"mr-fbp-gm:{weight}" for weight in (6, 25, 100)],
    "sirt-fbp": [f"sirt-fbp:{steps}" for steps in (100, 400, 1600)],
    "optimized-noisy": [f"optimized-noisy:{level}" for level in LEVELS],
    "optimized-denoised": [f"optimized-denoised:{size}:{level}" for size in (3, 7) for level in LEVELS],
}


def reconstruct(folder: Path, references: Path, names: list[str]) -> tuple[dict[str, torch.Tensor], torch.Tensor]:
    """Return one slice under each filter, and its reference."""
    path = references / folder.parent.name / folder.name / "reconstruction.tif"
    if not path.exists():
        raise lf.InputError(f"{path} is missing. References come in archives of their own: pass --references.")
    reference, scan = torch.from_numpy(tifffile.imread(path).astype(np.float32)), read_scan(folder)
    # The references were cut one pixel off centre, so the image is made two pixels wider and cut likewise.
    plan = Reconstruction(scan, "ram-lak", axis=(scan.shape[2] - 1) / 2, size=len(reference) + 2, pixel_size=PIXEL)
    rays, sinogram = plan.geometry, plan.sinograms()[0, ::2, ::2]  # The paper keeps every second view and cell.
    halved = {"angles": rays.angles[::2], "detector_spacing": 2 * rays.detector_spacing, "axis": rays.axis / 2}
    geometry = rays.replace(detectors=sinogram.shape[1], **halved)
    return {name: lf.FBP(geometry, name)(sinogram)[:-2, :-2] * PIXEL for name in names}, reference


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("root", type=Path, help="the folder of the sliceNNNNN folders")
    parser.add_argument("--references", type=Path, help="the same for the references (default: ROOT)")
    parser.add_argument("--mode", default="mode1")
    parser.add_argument("--slices", type=int, nargs="+", default=[1942], help="the slices to score")
    parser.add_argument("--tune", type=int, default=50, help="tune on this many of the first other slices")
    arguments = parser.parse_args()
    references = arguments.references or arguments.root
    scored = [arguments.root / f"slice{number:05}" / arguments.mode for number in arguments.slices]
    tuning = [path for path in sorted(arguments.root.glob(f"slice*/{arguments.mode}")) if path not in scored]
    if not tuning or arguments.tune < 1 or not all(path.exists() for path in scored):
        raise lf.InputError(f"{arguments.root} must hold the --slices, and at least one other slice to tune on.")

    errors: dict[str, float] = defaultdict(float)
    for folder in tuning[: arguments.tune]:
        print(f"Tuning on {folder.parent.name}", flush=True)
        images, reference = reconstruct(folder, references, [name for names in CANDIDATES.values() for name in names])
        for name, image in images.items():
            errors[name] += float(metrics.mse(image, reference))
    chosen = [min(names, key=errors.__getitem__) for names in CANDIDATES.values()]

    page, rows = Page("Beckmann and Nickel: 2DeteCT"), []
    for number, folder in zip(arguments.slices, scored, strict=True):
        images, reference = reconstruct(folder, references, chosen)
        rows += [
            {"slice": number, "method": name, "mse": float(metrics.mse(image, reference))}
            for name, image in images.items()
        ]
        page.heading(f"Slice {number}")
        page.table(rows[-len(chosen) :])
        page.figures(plot_images(images, reference, errors=False), "Attenuation per pixel.")
    write_csv(rows, arguments.output / "scores.csv")
    page.write(arguments.output / "index.html")


if __name__ == "__main__":
    run_script(main, __doc__)
