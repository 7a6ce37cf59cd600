"""Training on scans that are stored as a scanner would store them."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch

import learnfbp as lf
from learnfbp.cli import configured_fitter
from learnfbp.data import Shapes
from learnfbp.measured.matching import mismatch
from learnfbp.metrics import psnr

GEOMETRY = lf.ParallelGeometry(64, 100, 72, 1.0)
PHOTONS, ATTENUATION = 1500, 0.04
KNOWN = ["geometry.image_size=64", "compare=[]"]


def objects(split, count):
    inside = torch.from_numpy(np.hypot(*GEOMETRY.pixel_positions()) < 30)
    return ATTENUATION * Shapes().images(split, range(count), 64).clamp(min=0) * inside


def store(name, truths, photons, axis=35.5, views=100):
    lines = lf.Radon(GEOMETRY.replace(axis=axis, angles=views))(truths).numpy().swapaxes(0, 1)
    with h5py.File(name, "w") as file:
        file["exchange/data"] = np.random.default_rng(photons).poisson(photons * np.exp(-lines))
        file["exchange/data_white"] = np.full((2, *lines.shape[1:]), photons)
        file["exchange/theta"] = np.arange(views) * 180 / views


@pytest.fixture
def stored(cli):
    truths = objects("train", 48)
    for number, (some, axis) in enumerate(zip(truths.split(16), (35.5, 36.8, 34.9), strict=True)):
        store(f"low{number}.h5", some, PHOTONS, axis)
        store(f"high{number}.h5", some, 50 * PHOTONS, axis - 0.5, 200)
        tifffile.imwrite(f"truth{number}.tif", some.numpy())
    return truths


def test_pairs_give_the_filter_that_images_give(cli, stored):
    Path("images").mkdir()
    np.save("images/all.npy", stored)
    pairs = ["train", "data=pairs", "data.scans=low*.h5", *KNOWN, "fit=exact"]
    assert "Axis: found" in cli(*pairs, "data.better=high*.h5", "output_dir=better")
    cli(*pairs, "data.images=truth*.tif", "output_dir=truth")
    simulated = ["geometry=file", "geometry.path=truth/filter.npz", "noise=poisson", f"noise.photons={PHOTONS}"]
    cli(
        "train",
        "data=images",
        "data.root=images",
        *simulated,
        "model.interpolation=linear",
        "fit=exact",
        "output_dir=run",
    )
    truths = objects("test", 16)
    sinograms = lf.data.PoissonNoise(PHOTONS)(lf.Radon(GEOMETRY)(truths))
    scores = {
        name: float(psnr(lf.load(f"{name}/filter.npz", GEOMETRY)(sinograms), truths).mean())
        for name in ("better", "truth", "run")
    }
    assert min(scores["better"], scores["truth"]) > scores["run"] - 0.2
    assert scores["run"] > psnr(lf.FBP(GEOMETRY)(sinograms), truths).mean() + 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda truths: truths[:5], "shape (16, 64, 64)"),
        (lambda truths: truths.flip(1), "mirrored"),
        (lambda truths: truths.roll(1, 0), "correlate"),
        (lambda truths: 1000 * truths, "one unit"),
    ],
)
def test_a_pair_that_does_not_match_gets_one_line(cli, change, message):
    store("low.h5", truths := objects("train", 16), PHOTONS)
    np.save("target.npy", change(truths))
    cli("train", "data=pairs", "data.scans=low.h5", "data.images=target.npy", *KNOWN, fails=message)


@pytest.mark.parametrize("contrast", [0, 0.02, 0.1])
def test_noise_in_an_even_sample_is_no_mismatch(contrast):
    disc = torch.from_numpy(np.hypot(*GEOMETRY.pixel_positions()) < 32)
    for seed, pattern in enumerate(objects("train", 8)):
        truth = ATTENUATION * disc + contrast * pattern
        assert mismatch(lf.data.PoissonNoise(PHOTONS)(lf.Radon(GEOMETRY)(truth), seed), truth, GEOMETRY) is None


def test_other_mistakes(cli, stored):
    words = ["train", "data=pairs", *KNOWN]
    cli(*words, "data.scans=low*.h5", "data.better=high0.h5", fails="3 scans and 1 targets")
    cli(*words, "data.scans=[low0.h5,high1.h5]", "data.images=[truth0.tif,truth1.tif]", fails="other rays")
    cli(*words, "data.scans=low0.h5", fails="data.better")
    cli(*words, "data.scans=low0.h5", "data.options.axes=3", fails="axes")
    cli("train", "data=scans", "data.scans=low0.h5", "fit=adam", fails="needs ground truth")
    cli("train", "geometry=file", fails="geometry.path")


@pytest.mark.parametrize("across", [[], ["model.across_slices=true"]])
@pytest.mark.slow
def test_scans_alone_train_a_bank(cli, across):
    truths = objects("train", 16)
    if across:
        sponge = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=truths.shape), 5) > 0
        truths = ATTENUATION * torch.from_numpy(sponge) * (truths.sum(0) > 0)
    store("low0.h5", truths, 300), store("low1.h5", truths, 301)
    words = ["data=scans", "data.scans=low*.h5", "data.options.axis=35.5", "fit.pixel_steps=700", "model.layers=3"]
    assert "nothing is scored" in cli("train", *words, *across, "geometry.image_size=64", "output_dir=run")
    bank, sinograms = lf.load("run/filter.npz"), lf.data.PoissonNoise(300)(lf.Radon(GEOMETRY)(truths), 5)
    assert bank.kind == "bank" and not json.loads(Path("run/metrics.json").read_text())["methods"]
    assert psnr(bank(sinograms), truths).mean() > psnr(bank.under_auto()(sinograms), truths).mean() + 0.2


def test_a_good_volume_teaches_the_loop_for_a_fast_scan(cli):
    truths = objects("train", 12)
    tifffile.imwrite("good.tif", 1000 * truths.numpy())  # In another unit.
    store("fast.h5", truths[:5], PHOTONS)
    words = "model=loop", "data=volumes", "data.root=good.tif", "geometry=file", "geometry.path=fast.h5", "noise=file"
    words += "geometry.image_size=64", "geometry.options.views='::4'"
    cli("train", *words, "fit.steps=4", "output_dir=run")
    loop = lf.load("run/filter.npz")
    assert loop.geometry.views == 25 and loop.noise["air"] == pytest.approx(PHOTONS**-0.5, rel=0.25)
    assert loop.noise["growth"] == pytest.approx(1, abs=0.4) and loop.noise["blur"] == 0
    clean = configured_fitter(words).data.batch("train", range(6)).clean
    assert float(clean.max()) == pytest.approx(float(lf.Radon(GEOMETRY)(truths[:5]).max()), rel=0.3)
    cli("train", "noise=file", fails="noise=file needs a scan")
