"""Every way to fit, on volumes and on cones."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch

import learnfbp as lf
from learnfbp.data import DataModule, GaussianNoise, Shapes
from learnfbp.evaluation import compare, write_report
from learnfbp.training import FitSettings, Fitter, ModelSettings, mean_loss

PARALLEL = lf.ParallelGeometry(16, 24)
CONE = lf.ConeGeometry(16, 30, None, 12, 2.5, 5.0, slices=8)


def volumes(geometry, count=16):
    return DataModule(Shapes(count, 4, 8, slices=8), geometry, GaussianNoise(0.04), batch_size=4)


@pytest.mark.parametrize("geometry", [PARALLEL, CONE], ids=["parallel", "cone"])
@pytest.mark.slow
def test_all_filters_across_slices_stand_below_exact_and_adam_comes_close(geometry, tmp_path):
    data = volumes(geometry)
    names = ["exact", "adam", "analytic-fov", "analytic", "analytic-clean-ramp", "tuned-window", "auto"]
    comparison = compare(Fitter(data, ModelSettings(across_slices=True)), names)
    write_report(comparison, tmp_path / "report.html")
    losses = {name: mean_loss(model, data.examples("train")) for name, model in comparison.models.items()}
    assert all(model.across_slices for model in comparison.models.values())
    assert all(losses["exact"] <= losses[name] for name in names[:-1]) and losses["adam"] < 1.03 * losses["exact"]
    alone = {
        name: mean_loss(Fitter(data).fit(name), data.examples("train"))
        for name in ("exact", "analytic-fov", "tuned-window")
    }
    assert losses["exact"] < alone["exact"] and losses["analytic-fov"] < alone["analytic-fov"]
    # A cone's back-projection already blurs across the rows, and there the best further blur is next to none.
    assert losses["tuned-window"] < alone["tuned-window"] * (1.001 if geometry is CONE else 1)


def test_exact_across_slices_equals_dense_least_squares():
    data = DataModule(Shapes(6, 1, 1, slices=10), lf.ParallelGeometry(8, 6), GaussianNoise(0.04))
    settings = FitSettings(exact_tolerance=1e-9, exact_steps=500)
    model, batch = Fitter(data, ModelSettings(across_slices=True), settings).fit("exact"), data.batch("train", range(6))
    units = torch.eye(model.window.numel(), dtype=torch.float64).reshape(-1, *model.window.shape)
    images = [
        lf.FBP(data.geometry, lf.Filter(one, 1 / 8, across_slices=True), across_slices=True)(batch.noisy.double())
        for one in units
    ]
    design, truth = torch.stack(images).flatten(1).T, batch.image.double().flatten()[:, None]
    least = (design @ torch.linalg.lstsq(design, truth, rcond=1e-9, driver="gelsd").solution - truth).square().mean()
    assert mean_loss(model, data.examples("train")) == pytest.approx(float(least), rel=1e-3)


@pytest.mark.parametrize(("geometry", "across"), [(CONE, False), (CONE, True), (PARALLEL, True)])
@pytest.mark.slow
def test_a_bank_beats_the_filter_that_it_builds_on(geometry, across, tmp_path):
    data = volumes(geometry, 32)
    fitter = Fitter(
        data, ModelSettings("bank", hidden=8, layers=3, across_slices=across), FitSettings(pixel_steps=1000)
    )
    fitter.fit("adam").save(tmp_path / "bank.npz")
    scores = compare(fitter, ["auto"], {"bank": lf.load(tmp_path / "bank.npz")}).scores
    assert scores["bank"].mse < 0.95 * scores["auto"].mse


@pytest.mark.parametrize("network", [partial(lf.models.UNet, levels=1), partial(lf.models.PrimalDual, iterations=1)])
def test_a_network_trains_on_a_cone(network):
    fitter = Fitter(volumes(CONE), ModelSettings(network=network), FitSettings(steps=24, network_rate=0.01))
    fitter.fit("adam")
    curve = fitter.histories["adam"].validation
    assert curve[-1][1] < 0.9 * curve[0][1]


@pytest.mark.parametrize("path", ["helix", "laminography"])
def test_hydra_trains_the_window_and_the_views_weights_on_other_paths(cli, path):
    small = ["geometry.image_size=16", "geometry.slices=8", "geometry.rows=12", "geometry.angles=60", "batch_size=2"]
    sizes = ["data.train_size=8", "data.validation_size=2", "data.test_size=4", "fit.steps=40"]
    cli("train", f"geometry={path}", "data=shapes", *small, *sizes, "compare=[ram-lak]", "output_dir=run")
    scores, model = json.loads(Path("run/metrics.json").read_text())["methods"], lf.load("run/filter.npz")
    assert scores["adam"]["mse"] < 0.9 * scores["ram-lak"]["mse"]
    assert model.across_slices and model.view_weights.std() > 0
