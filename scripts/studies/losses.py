"""Set the losses that need no truth beside supervised training, for the U-Net.

python scripts/study.py losses [--ellipses] [--volumes FILE ...] [--losses NAME ...] [--steps N]

On ellipses, the table has the PSNR under noise, few views and a wedge. Of a volume, as for the study `volumes`, the
middle is scanned at 500 photons, and the U-Net learns from that scan alone. Its supervised twin learns from the truth
of the volume's other slices. Both are given in dB over `auto` on each slice.
"""

import argparse
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from torch import Tensor

import learnfbp as lf
from learnfbp.cli import configured_fitter, printed
from learnfbp.data import DataModule, PoissonNoise, Source
from learnfbp.evaluation import score, write_csv
from learnfbp.metrics import mse
from learnfbp.models import Reconstructor, UNet
from learnfbp.training import FitSettings, Fitter, ModelSettings
from studies import trust, volumes

Rows = Iterator[dict[str, Any]]
LOSSES = ("supervised", "splitting", "recorrupted", "equivariant")
BATCH, COVERED_SLICES = 4, 8  # For the volumes. The error map is measured on every so many slices.
SCANS = {"noise": [], "30 views": ["geometry.angles=30"], "90 degrees": ["geometry.angles=64", "geometry.arc=90"]}


def _overrides(loss: str, steps: int) -> list[str]:
    return ["model=unet", f"fit.steps={steps}", "logger=none", *([] if loss == "supervised" else [f"loss={loss}"])]


def on_ellipses(losses: list[str], steps: int) -> Rows:
    """Yield the PSNR of `auto` and of each loss."""
    for name, keys in SCANS.items():
        models: dict[str, Any] = {}
        for loss in losses:
            fitter = configured_fitter([*_overrides(loss, steps), *keys, "data.test_size=128"])
            models |= {"auto": fitter.fit("auto"), loss: fitter.fit("adam")}
        yield {"scan": name} | {method: one.psnr for method, one in score(models, fitter.data).items()}


class _Truths(Source):
    """Some true slices, which serve as every split."""

    def __init__(self, slices: Tensor) -> None:
        super().__init__()
        self._slices = slices

    def available(self, split: str) -> int:
        return len(self._slices)

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        return self._slices[list(indices)]


def _supervised(path: Path, folder: Path, steps: int) -> Reconstructor:
    """Train on the slices that the scan does not show, with new noise in each epoch."""
    whole, depth = tifffile.imread(path), volumes.SHAPE[0]
    first = (len(whole) - depth) // 2
    tifffile.imwrite(folder / "others.tif", np.delete(whole, np.s_[first : first + depth], axis=0))
    truths = volumes.scanned(volumes.specimen(folder / "others.tif"), *volumes.DOSES[0]).truth
    noise = PoissonNoise(volumes.DOSES[0][0])
    data = DataModule(_Truths(truths), volumes.GEOMETRY, noise, BATCH, simulation_size=2 * volumes.SHAPE[1])
    return Fitter(data, ModelSettings(network=UNet), FitSettings(steps=steps)).fit("adam")


def _from_the_scan(scan: volumes.Scanned, loss: str, folder: Path, steps: int) -> Reconstructor:
    np.save(path := folder / "scan.npy", scan.noisy)
    known: dict[str, Any] = {"values": "line-integrals", "layout": "sinograms", "transpose": False, "skip": "all"}
    known |= {"axis": volumes.GEOMETRY.axis, "size": volumes.SHAPE[1]}
    known |= {"angle_range": f"[0,{np.degrees(volumes.GEOMETRY.angles[-1])}]"}
    data = ["data=scans", f"data.scans={path}", *(f"data.options.{key}={value}" for key, value in known.items())]
    return configured_fitter([*data, *_overrides(loss, steps), f"batch_size={BATCH}"]).fit("adam")


def on_volumes(paths: list[Path], losses: list[str], steps: int) -> Rows:
    """Yield each loss's gain over `auto`: on the whole volume, and on its worst slice. Add its error map's coverage."""
    for path, loss in itertools.product(paths, losses):
        scan = volumes.scanned(volumes.specimen(path), *volumes.DOSES[0])
        with tempfile.TemporaryDirectory() as name:
            is_twin = loss == "supervised"
            model = _supervised(path, Path(name), steps) if is_twin else _from_the_scan(scan, loss, Path(name), steps)
        auto, own = (mse(one(scan.noisy), scan.truth) for one in (lf.FBP(volumes.GEOMETRY, "auto"), model))
        gain, least = (10 * float(one.log10()) for one in (auto.mean() / own.mean(), (auto / own).min()))
        covered = {"coverage": trust.covered(model, scan.noisy[::COVERED_SLICES], scan.truth[::COVERED_SLICES])}
        yield {"volume": path.stem, "loss": loss, "gain": gain, "least gain": least} | covered


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--ellipses", action="store_true")
    parser.add_argument("--volumes", type=Path, nargs="+", default=[], metavar="FILE")
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=list(LOSSES))
    parser.add_argument("--steps", type=int, default=400, metavar="N")
    given = parser.parse_args()
    if given.ellipses:
        write_csv(printed(on_ellipses(given.losses, given.steps)), given.output / "ellipses.csv")
    if given.volumes:
        write_csv(printed(on_volumes(given.volumes, given.losses, given.steps)), given.output / "volumes.csv")
