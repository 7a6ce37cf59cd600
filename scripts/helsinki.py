"""Score a filter on the files of the Helsinki Tomography Challenge 2022, by the challenge's rule.

python scripts/helsinki.py FOLDER [--filter NAME_OR_FILE] [--bin B]

The folder has the test set, as htc2022_01a_limited.mat with htc2022_01a_recon_fbp_seg.png and so on, or the teaching
discs, as htc2022_ta_full.mat with htc2022_ta_full_recon_fbp_seg.png. A teaching disc is cut to each level's arc before
it is read, so no correction sees the other views.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from PIL import Image
from skimage.filters import threshold_otsu
from torch.nn import functional

import learnfbp as lf
from learnfbp.cli import printed, run_script
from learnfbp.evaluation import write_csv
from learnfbp.scans import Reconstruction, read_scan

SIZE, DISCS_A_LEVEL = 512, 3
ARCS = range(90, 20, -10)  # In degrees, of the levels from 1 to 7. The views are half a degree apart.


def segmented(scan: Path, design: str, binning: int) -> np.ndarray:
    """Reconstruct, clip at zero, and cut at Otsu's threshold."""
    with warnings.catch_warnings(action="ignore", category=lf.LearnFBPWarning):  # They would tell of the wedge.
        image = Reconstruction(read_scan(scan, bin=binning), design, size=SIZE // binning).images()
    values = functional.interpolate(image[None], SIZE, mode="bilinear")[0, 0].clamp(min=0).numpy()
    return values > threshold_otsu(values)


def cut(full: Path, arc: int, first: int, target: Path) -> Path:
    """Write the views of one arc, as the organisers' limited files have them."""
    scan, views = scipy.io.loadmat(full, simplify_cells=True)["CtDataFull"], slice(first, first + 2 * arc + 1)
    scan["sinogram"], scan["parameters"]["angles"] = scan["sinogram"][views], scan["parameters"]["angles"][views]
    scipy.io.savemat(target, {"CtDataLimited": scan})
    return target


def scans_in(folder: Path, scratch: Path, seed: int) -> Iterator[tuple[int, Path, Path]]:
    """Yield the level, the scan and the organisers' mask of each task."""
    random, has_tests = np.random.default_rng(seed), any(folder.glob("htc2022_0??_limited.mat"))
    for level, arc in enumerate(ARCS, 1):
        for scan in sorted(folder.glob(f"htc2022_0{level}?_limited.mat")):
            yield level, scan, scan.with_name(scan.name.replace("limited.mat", "recon_fbp_seg.png"))
        for full in sorted(folder.glob("htc2022_t?_full.mat")) if not has_tests else ():
            scan = cut(full, arc, int(random.integers(2 * (360 - arc))), scratch / full.name)
            yield level, scan, full.with_name(f"{full.stem}_recon_fbp_seg.png")


def scores(given: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Yield Matthews's correlation for each task. Each segmentation is saved beside its mask."""
    with tempfile.TemporaryDirectory() as scratch:
        for level, scan, mask_file in scans_in(given.folder, Path(scratch), given.seed):
            if not mask_file.exists():
                raise lf.InputError(f"{mask_file} is missing. Download the masks with the scans.")
            mask, found = np.array(Image.open(mask_file).convert("L")) > 0, segmented(scan, given.filter, given.bin)
            disc = scan.stem.split("_")[1]
            Image.fromarray(np.hstack([found, mask])).save(given.output / f"level{level}_{disc}.png")
            yield {"level": level, "disc": disc, "score": float(np.corrcoef(found.ravel(), mask.ravel())[0, 1])}


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path)
    parser.add_argument("--filter", default="loop", metavar="NAME_OR_FILE")
    parser.add_argument("--bin", type=int, default=4, choices=(1, 2, 4, 8))
    parser.add_argument("--seed", type=int, default=0, help="chooses the first angles of the teaching discs")
    given = parser.parse_args()
    if not (rows := printed(scores(given))):
        raise lf.InputError(f"{given.folder} has no htc2022_*_limited.mat or htc2022_t*_full.mat. Check the folder.")
    write_csv(rows, given.output / "scores.csv")
    levels = sorted({row["level"] for row in rows})
    sums = [DISCS_A_LEVEL * np.mean([row["score"] for row in rows if row["level"] == level]) for level in levels]
    print("Levels:", *(f"{one:.2f}" for one in sums), f"Sum: {sum(sums):.2f} of {DISCS_A_LEVEL * len(levels)}")


if __name__ == "__main__":
    run_script(main, __doc__)
