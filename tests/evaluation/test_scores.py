"""Scores of a user's own modules."""

import copy

import pytest
import torch
from torch import nn

import learnfbp as lf
from learnfbp.data import DataModule, Ellipses, GaussianNoise
from learnfbp.evaluation import compare, score, write_report
from learnfbp.export import prefilter
from learnfbp.training import Fitter, mean_loss

pytestmark = pytest.mark.quick


def with_channel(geometry, *layers):
    return nn.Sequential(lf.FBP(geometry, "hann"), nn.Unflatten(0, (-1, 1)), *layers)


def test_a_channel_axis_changes_no_score(small_data):
    data = small_data()
    models = {"plain": lf.FBP(data.geometry, "hann"), "channel": with_channel(data.geometry)}
    scores = score(models, data)
    assert scores["channel"][:3] == scores["plain"][:3]
    assert mean_loss(models["channel"], data.examples("test")) == pytest.approx(scores["plain"].mse)
    with pytest.raises(lf.InputError, match=r"shape \(32, 2, 16, 16\)"):
        score({"two": with_channel(data.geometry, nn.Conv2d(1, 2, 1))}, data)


def test_a_model_is_scored_in_evaluation_mode_and_left_as_it_was(small_data, tmp_path):
    data = small_data()
    model = with_channel(data.geometry, nn.Dropout(0.5), nn.BatchNorm2d(1), nn.Dropout(0.5).eval())
    state, modes = copy.deepcopy(model.state_dict()), [part.training for part in model.modules()]
    comparison = compare(Fitter(data), [], {"tuned-window": model, "plain": lf.FBP(data.geometry, "hann")})
    write_report(comparison, tmp_path / "report.html")
    assert comparison.scores["tuned-window"].mse == pytest.approx(comparison.scores["plain"].mse, rel=1e-3)
    assert [part.training for part in model.modules()] == modes
    assert all(torch.equal(values, state[name]) for name, values in model.state_dict().items())


def test_a_foreign_object_in_place_of_ours_is_named():
    geometry, foreign = lf.ParallelGeometry(8, 8), nn.Identity()
    for call in (
        lambda: DataModule(foreign, geometry, GaussianNoise()),
        lambda: DataModule(Ellipses(), foreign, GaussianNoise()),
        lambda: DataModule(Ellipses(), geometry, foreign),
        lambda: lf.FBP(foreign),
        lambda: lf.Radon(foreign),
        lambda: prefilter(torch.zeros(geometry.sinogram_shape), foreign),
    ):
        with pytest.raises(lf.InputError, match="not a Identity"):
            call()
