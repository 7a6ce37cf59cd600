"""What every geometry and every model promises."""

from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import learnfbp as lf
from learnfbp.models import MODELS, Discrepancy, Network, Number, Reconstructor, TotalVariation, UNet, resolve
from learnfbp.solvers import conjugate_gradients, largest_eigenvalue

PARALLEL = lf.ParallelGeometry(16, 24)
CONE = lf.ConeGeometry(8, 24, 12, 6, 2.0, 4.0)
HELIX = lf.ConeGeometry(8, np.arange(24) * 0.5, 12, 6, 2.0, 4.0, pitch=0.3)
GEOMETRIES = [PARALLEL, lf.FanGeometry(16, 24, None, 2.0, 4.0), CONE, HELIX, CONE.leaned(0.4)]
FIVE_IN_SIX = np.arange(24) % 6 != 0
TINY = ("geometry.image_size=16", "data.train_size=8", "data.validation_size=2", "data.test_size=2", "logger=none")


@pytest.mark.parametrize("geometry", GEOMETRIES, ids=lambda geometry: geometry.kind)
@pytest.mark.parametrize("indices", [slice(0, 9), [20, 3, 3, -1], FIVE_IN_SIX], ids=["slice", "list", "mask"])
def test_some_views_have_the_rays_that_they_had_among_all(geometry, indices):
    image, some = torch.rand(geometry.image_shape), geometry.take_views(indices)
    expected = lf.Radon(geometry, "linear")(image)[..., indices, :]
    torch.testing.assert_close(lf.Radon(some, "linear")(image), expected, atol=1e-5, rtol=1e-4)
    assert geometry.differs_only_in_views(some) and not geometry.differs_only_in_views(some.replace(image_size=7))


@pytest.mark.parametrize("indices", [[], [24], 3, [0.5], np.ones(5, bool)])
def test_views_that_are_not_there_are_refused(indices):
    with pytest.raises(lf.InputError, match="views 0:24"):
        PARALLEL.take_views(indices)


def test_a_part_of_a_helix_reconstructs_its_slices_in_their_place():
    helix = lf.ConeGeometry(8, np.arange(120) * 0.2, 14, 8, 2.0, 4.0, pitch=0.4)
    sinogram, first = lf.Radon(helix, "linear")(torch.rand(helix.image_shape)), slice(0, 90)
    whole, part = lf.FBP(helix)(sinogram), lf.FBP(helix)(sinogram[:, first], helix.take_views(first))
    seen = helix.take_views(first).seen_slices()
    inner = slice(len(whole) // 2 + 3, seen.stop)
    assert inner.start < inner.stop
    torch.testing.assert_close(part[inner], whole[inner], atol=0.02, rtol=0)


class FixedViews(nn.Module):
    def __init__(self, geometry):
        super().__init__()
        self.fbp, self.gain = lf.FBP(geometry, "hann", learnable=True), nn.Parameter(torch.tensor(0.9))

    def forward(self, sinogram):
        return self.gain * self.fbp(sinogram)


MAKERS = {
    "fbp": lambda: lf.FBP(PARALLEL, "hann", learnable=True),
    "auto": lambda: resolve("auto", PARALLEL),
    "bank": lambda: lf.FilterBank(PARALLEL, 2, 4),
    "fourier bank": lambda: lf.FilterBank(PARALLEL, 2, 4, "fourier"),
    "loop": lambda: lf.FilterLoop(PARALLEL, 2),
    "tv": lambda: TotalVariation(PARALLEL),
    "plain tv": lambda: TotalVariation(PARALLEL, 0.001, "linear", 10),
    "svd": lambda: lf.Spectral(PARALLEL),
    "tikhonov": lambda: Discrepancy(lf.Spectral(PARALLEL), "tikhonov", 0.01),
    "unet": lambda: Network(UNet, PARALLEL, {"channels": 2, "levels": 1, "learnable": True}).eval(),
    "own": lambda: Network(FixedViews, PARALLEL).eval(),
}


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
@pytest.mark.parametrize("name", MAKERS)
def test_every_model_takes_a_sixth_fewer_views_as_its_file_does(lopsided, tmp_path, name):
    model, fewer = MAKERS[name](), PARALLEL.take_views(FIVE_IN_SIX)
    sinogram = lopsided.sinogram(fewer)
    image = model(sinogram, fewer)
    model.save(tmp_path / "a.npz")
    stored = resolve(tmp_path / "a.npz", fewer, FixedViews if name == "own" else None)
    torch.testing.assert_close(image, stored(sinogram), atol=1e-4, rtol=1e-4)
    assert model.geometry == PARALLEL
    if parameters := [one for one in model.parameters() if one.requires_grad]:
        image.square().sum().backward()
        assert any(one.grad is not None and one.grad.abs().sum() > 0 for one in parameters)
    with pytest.raises(lf.InputError, match="Only the views may differ"):
        model(sinogram, fewer.replace(image_size=12))


@pytest.mark.parametrize("name", ["bank", "unet", "own"])
@pytest.mark.parametrize("angles", [12, 48, np.linspace(0, 2, 24)], ids=["half", "twice", "wedge"])
def test_what_is_not_linear_refuses_another_sampling(name, angles):
    other = PARALLEL.replace(angles=angles)
    with pytest.raises(lf.InputError, match="20 to 24 views over 180 degrees"):
        MAKERS[name]()(torch.zeros(other.sinogram_shape), other)


def test_the_weights_of_a_path_follow_its_views():
    fbp = lf.FBP(path := CONE.leaned(0.4), learnable=True)
    fbp(torch.rand(6, 20, 12), path.take_views(FIVE_IN_SIX)).sum().backward()
    assert np.array_equal(fbp.view_weights.grad != 0, FIVE_IN_SIX)


def test_a_network_serves_all_views_of_its_training(cli):
    model = ("model=unet", "model.channels=2", "model.levels=1", "fit.steps=2", "vary.views=[10,60]")
    cli("train", *TINY, *model, "geometry.angles=20", "compare=[]", "output_dir=run")
    cli("evaluate", *TINY, "filter=run/filter.npz", "geometry.angles=40", "compare=[]")
    cli("evaluate", *TINY, "filter=run/filter.npz", "geometry.angles=80", fails="8 to 60 views")


class Scaled(Reconstructor):
    kind = "scaled"
    number = Number("GAIN", float, 0, 10)

    def __init__(self, geometry, gain=0.5):
        super().__init__(geometry)
        self.fbp, self.gain = lf.FBP(geometry), nn.Parameter(torch.tensor(gain))

    def forward(self, sinogram, geometry=None):
        return self.gain * self.fbp(sinogram, geometry)


def test_a_new_model_needs_one_class_and_one_row(cli, lopsided, monkeypatch):
    monkeypatch.setitem(MODELS, "scaled", Scaled)
    small = (*TINY, "geometry.angles=24")
    table = cli(
        "train",
        *small,
        "model=scaled",
        "fit.steps=30",
        "fit.learning_rate=0.05",
        "compare=[scaled:2,tv:0.001]",
        "output_dir=run",
    )
    assert "scaled:2" in table and "tv:0.001" in table and 0.7 < float(lf.load("run/filter.npz").gain) < 1.2
    cli("evaluate", *small, "filter=scaled:1", "compare=[run/filter.npz]")

    np.save("scan.npy", lopsided.sinogram(PARALLEL).numpy())
    flags = ("--values", "line-integrals", "--angle-range", 0, 172.5, "--axis", PARALLEL.axis, "--skip", "all")
    for name in ("scaled:1", "scaled:3", "run/filter.npz"):
        cli("reconstruct", "scan.npy", "-o", f"{Path(name).stem}.npy", "--filter", name, *flags)
    np.testing.assert_allclose(np.load("scaled:3.npy"), 3 * np.load("scaled:1.npy"), atol=1e-6)
    cli("reconstruct", "scan.npy", "-o", "x.npy", "--filter", "scaled:11", *flags, fails="scaled:GAIN")


@given(seed=st.integers(0, 1000), size=st.integers(1, 8))
def test_the_solvers_agree_with_dense_algebra(seed, size):
    generator = torch.Generator().manual_seed(seed)
    root, sides = (torch.randn(shape, generator=generator).double() for shape in ((size, size), (3, size)))
    matrix, sides[0] = root @ root.T + torch.eye(size), 0
    iterates = conjugate_gradients(lambda rows: rows @ matrix, sides, lambda rows: rows / matrix.diag(), is_batch=True)
    steps = [next(iterates) for _ in range(size + 3)]
    expected = torch.linalg.solve(matrix, sides.T).T
    torch.testing.assert_close(steps[-1].solution, expected)
    torch.testing.assert_close(sum(step.gain for step in steps)[:, 0], (expected * sides).sum(1))
    tall, data = torch.cat([matrix, root]), torch.randn(2 * size, generator=generator).double()
    iterates = conjugate_gradients(lambda vector: tall @ vector, data, transpose=lambda vector: tall.T @ vector)
    last = [next(iterates) for _ in range(size + 3)][-1]
    torch.testing.assert_close(last.solution, torch.linalg.lstsq(tall, data).solution, atol=1e-5, rtol=1e-5)
    found = largest_eigenvalue(lambda vector, scale: scale * matrix @ vector, torch.linalg.norm, sides[1], 200)
    assert float(found) == pytest.approx(float(torch.linalg.eigvalsh(matrix)[-1]), rel=0.01)
