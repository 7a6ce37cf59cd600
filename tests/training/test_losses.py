"""Training without a truth."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.data import DataModule, Ellipses, GaussianNoise
from learnfbp.evaluation import score
from learnfbp.training import Equivariant, FitSettings, Fitter, Recorrupted, Splitting
from learnfbp.training.losses import rotated

GEOMETRY = lf.ParallelGeometry(32, 64)
LOSSES = {"splitting": Splitting, "recorrupted": Recorrupted, "equivariant": Equivariant}


class Blind(DataModule):
    """Its training batches have no truth."""

    def example_batch(self, split, indices, draw=0):
        batch = super().example_batch(split, indices, draw)
        return batch._replace(targets=batch.targets * torch.nan) if split == "train" else batch


@pytest.mark.parametrize("loss", LOSSES)
def test_a_filter_learned_without_truth_is_nearly_the_best(loss):
    arguments = Ellipses(64, 8, 32), GEOMETRY, GaussianNoise(0.06), 8, 0, 64
    learned = Fitter(Blind(*arguments), fit=FitSettings(loss=LOSSES[loss](), steps=80)).fit("adam")
    data = DataModule(*arguments)
    found = score({"own": learned, "best": Fitter(data).fit("analytic-fov"), "ramp": lf.FBP(GEOMETRY)}, data)
    assert found["own"].psnr > found["best"].psnr - 0.7 > found["ramp"].psnr + 2


@pytest.mark.quick
def test_an_image_is_turned_about_its_middle():
    images = torch.rand(2, 3, 9, 9)
    torch.testing.assert_close(rotated(images, np.pi / 2), images.rot90(1, (-2, -1)), atol=1e-5, rtol=0)


def test_a_loss_gets_what_it_names(small_data):
    data, seen = small_data(train_size=4), []

    def with_truth(output, geometry, target, sinograms, weight=2):
        seen.append((lf.Radon(geometry)(target) - sinograms).std())
        return (output - target).square()

    def without(model, sinograms, geometry):
        return (lf.Radon(geometry)(model(sinograms)) - sinograms).square().mean()

    for loss in (with_truth, without):
        assert (Fitter(data, fit=FitSettings(loss=loss, steps=2)).fit("adam").window != 1).any()
    assert seen == pytest.approx([0.02] * 2, rel=0.1)
    with pytest.raises(lf.InputError, match="argument `sinogram`"):
        FitSettings(loss=lambda images, truths, sinogram: 0)


@pytest.fixture
def scan_keys(cli):
    """Write a small scan, and return the keys that train on it."""

    def keys(geometry, **options):
        data = DataModule(lf.data.Shapes(slices=4), geometry, GaussianNoise(0.02))
        np.save("scan.npy", data.batch("train", [0]).noisy[0])
        last = np.degrees(geometry.angles[-1])
        options |= {"values": "line-integrals", "layout": "sinograms", "transpose": False, "skip": "all"}
        options |= {"angle_range": f"[0,{last}]", "axis": geometry.axis, "detector_spacing": geometry.detector_spacing}
        flags = [f"data.options.{key}={value}" for key, value in options.items()]
        return ["train", "data=scans", "data.scans=scan.npy", *flags, "fit.steps=2", "logger=none", "compare=[]"]

    return keys


@pytest.mark.parametrize(
    ("model", "loss"),
    [
        ("unet", "splitting"),
        ("primal-dual", "equivariant"),
        ("loop", "splitting"),
        ("bank", "recorrupted"),
        ("fbp", "equivariant"),
    ],
)
@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_any_model_learns_from_a_scan_and_then_reconstructs_it(cli, scan_keys, model, loss, beam):
    cone = lf.ConeGeometry(24, 48, 24, 12, 4.0, 8.0)
    words = scan_keys(lf.ParallelGeometry(24, 32, 36)) if beam == "parallel" else scan_keys(cone, cone="[4,8]")
    words += ["geometry.rows=6"] if beam == "cone" and model != "fbp" else []
    cli(*words, f"model={model}", f"loss={loss}", "output_dir=run")
    trained = lf.load("run/filter.npz")
    flags = ["--cone", 4, 8, "--detector-spacing", cone.detector_spacing, "--angle-range", 0, 352.5] * (beam == "cone")
    known = ["--values", "line-integrals", "--layout", "sinograms", "--no-transpose", "--skip", "all"]
    cli("reconstruct", "scan.npy", "-o", "out.npy", "--filter", "run/filter.npz", *known, *flags)
    images = np.load("out.npy")
    assert trained.method == "adam" and len(images) == len(np.load("scan.npy")) and images.std() > 0


def test_scans_without_such_a_loss_are_told_of_it(cli, scan_keys):
    words = scan_keys(lf.ParallelGeometry(24, 14, 36))
    cli(*words, "model=unet", fails="Add loss=splitting")
    cli(*words, "model=unet", "fit=adam", fails="Add loss=splitting")
    cli(*words, "model=fbp", "loss=splitting", fails="this scan has 14")


def test_on_simulated_data_the_result_is_scored_and_its_error_map_too(cli):
    small = ["geometry.image_size=24", "geometry.angles=32", "data.train_size=8", "data.test_size=2", "fit.steps=3"]
    said = cli("train", *small, "loss=splitting", "compare=[optimized-oracle]", "uncertainty=true", "output_dir=run")
    scores = json.loads(Path("run/metrics.json").read_text())["methods"]
    assert "coverage" in said and "coverage" not in scores["optimized-oracle"]
    assert scores["adam"]["psnr"] > 15 and scores["adam"]["coverage"] > 0.8 and 0 < scores["adam"]["residual"] < 0.5
