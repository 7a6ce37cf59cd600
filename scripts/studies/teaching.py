"""Teach the loop on some slices of a measured scan, and score it on others from every eighth view.

python scripts/study.py teaching SCAN --train A B --test C D [--options YAML] [--taught FILE]

The good volume is that of `auto` on all views. The reference is that of `auto` on the views which the loops do not get,
so it shares none of their noise. `--options` has flags of `reconstruct`, as in "{cone: [300, 450], bin: 3}".
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import tifffile
import torch
import yaml

from learnfbp.cli import configured_fitter
from learnfbp.scans import Reconstruction, read_scan
from studies.loop import decibels

STEP = 8


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scan", type=Path)
    parser.add_argument(
        "--train", type=int, nargs=2, required=True, metavar=("A", "B"), help="the slices to learn from"
    )
    parser.add_argument("--test", type=int, nargs=2, required=True, metavar=("C", "D"), help="the slices to score")
    parser.add_argument("--options", type=yaml.safe_load, default={}, metavar="YAML")
    parser.add_argument("--taught", type=Path, metavar="FILE", help="score this loop, and train none")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    scan, taught = read_scan(given.scan, **given.options), given.taught or given.output / "filter.npz"
    if not given.taught:
        tifffile.imwrite(good := given.output / "good.tif", Reconstruction(scan).images(*given.train).numpy())
        words = ["model=loop", "data=volumes", f"data.root={good}", "geometry=file", f"geometry.path={given.scan}"]
        flags = given.options | {"views": f"::{STEP}"}
        words += ["noise=file", *(f"geometry.options.{name}={json.dumps(value)}" for name, value in flags.items())]
        configured_fitter(words).fit("adam").save(taught)

    views = np.arange(scan.shape[1])
    reference = Reconstruction(scan, views=views[views % STEP > 0]).images(*given.test)
    designs = {"shipped": "loop", "taught": taught}
    images = [Reconstruction(scan, one, views=views[::STEP]).images(*given.test) for one in designs.values()]
    tifffile.imwrite(given.output / "shipped, taught, reference.tif", torch.cat([*images, reference], -1).numpy())
    shipped, own = (decibels(one, reference) for one in images)
    print(f"The taught loop gains {own - shipped:.2f} dB over the shipped one.")
