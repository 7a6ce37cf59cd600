import math
from pathlib import Path

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.data import DataModule, Ellipses, GaussianNoise
from learnfbp.evaluation.plots import plot_angular_factors
from learnfbp.export.program import traced
from learnfbp.models import Discrepancy, Method, choose_decomposition
from learnfbp.models.svd import blocks
from learnfbp.models.svd.disc import cell_edges
from learnfbp.training import Fitter, ModelSettings, mean_loss

STORED = Path(__file__).parents[1] / "files"
HALF = np.arange(48) * np.pi / 48
PLAIN = lf.ParallelGeometry(24, 48)


def on_disc(geometry, **options):
    return lf.Spectral(geometry, decomposition="disc", **options)


def blob(geometry):
    """A Gaussian off the centre, and its line integrals."""
    (x, y), (t, s), width = geometry.pixel_positions(), geometry.lines(), geometry.width
    right, up, deviation = 0.15 * width, -0.1 * width, 0.09 * width
    image = np.exp(-((x - right) ** 2 + (y - up) ** 2) / (2 * deviation**2))
    profile = np.exp(-((s - right * np.cos(t) - up * np.sin(t)) ** 2) / (2 * deviation**2))
    return torch.tensor(image), torch.tensor(math.sqrt(2 * math.pi) * deviation * profile)


def dense_gram(geometry, points=700):
    """A A^T on the pixel matrix's scale, from the areas that the cells' strips share within the disc."""
    edges = cell_edges(geometry).numpy()
    radius = np.abs(edges).max()
    x, y = np.meshgrid(*[((np.arange(points) + 0.5) / points * 2 - 1) * radius] * 2)
    x, y = (part[np.hypot(x, y) < radius] for part in (x, y))
    angles = np.broadcast_to(geometry.lines()[0], geometry.sinogram_shape)
    rows = np.empty((angles.size, len(x)), np.float32)
    for row, ((_, cell), t) in zip(rows, np.ndenumerate(angles), strict=True):
        s = x * np.cos(t) + y * np.sin(t)
        row[:] = ((edges[cell] <= s) & (s < edges[cell + 1])) / (edges[cell + 1] - edges[cell])
    return torch.tensor(rows @ rows.T).double() * (2 * radius / points * geometry.pixel_size) ** 2


@pytest.mark.parametrize(
    "geometry",
    [
        lf.ParallelGeometry(4, 0.3 + np.arange(5) * np.pi / 5, 6),
        lf.ParallelGeometry(4, 0.2 - np.arange(8) * np.pi / 4, 5),
        lf.FanGeometry(4, 0.3 + np.arange(6) * np.pi / 3, 6, 1.5, 3.0, axis=2.75, curved=True),
        lf.FanGeometry(4, 0.1 - np.arange(7) * 2 * np.pi / 7, 5, 1.5, 3.0),
    ],
    ids=["half circle", "full circle", "curved fan", "flat fan"],
)
def test_the_blocks_diagonalise_the_dense_gram_matrix(geometry, monkeypatch, tmp_path):
    monkeypatch.setenv("LEARNFBP_CACHE", str(tmp_path))
    monkeypatch.setattr(blocks, "_DEGREES_OVER_RESOLVED", 100)  # The strips have all degrees.
    model, gram = on_disc(geometry), dense_gram(geometry)
    values = model.basis.values
    vectors = model.invert(torch.eye(len(gram)).double().unflatten(1, geometry.sinogram_shape)) * values
    torch.testing.assert_close(vectors.T @ vectors, torch.eye(len(values)).double(), atol=1e-5, rtol=0)
    torch.testing.assert_close(gram @ vectors, vectors * values**2, atol=2e-3 * float(values.max()) ** 2, rtol=0)
    largest = torch.linalg.eigvalsh(gram).flip(0)[: len(values)].sqrt()
    torch.testing.assert_close(values.sort(descending=True).values, largest, atol=0, rtol=0.01)
    assert len(values) >= len(gram) / 3  # A full circle measures each line twice.


def test_the_singular_values_are_the_known_ones_of_the_disc():
    """With each line weighted by one over its chord, sigma^2 = pi / (n + 1) on a half circle, for n = m, m + 2, ..."""
    edges = torch.arange(-128.0, 129).double()
    chords = 2 * (128**2 - ((edges[1:] + edges[:-1]) / 2) ** 2).sqrt()
    for frequency, block in enumerate(blocks.parallel_blocks(blocks.cell_means(edges, 1200), 400, range(4))):
        weighted = block / (chords[:, None] * chords).sqrt() * math.pi / 400
        known = math.pi / (frequency + 1 + 2 * torch.arange(4).double())
        torch.testing.assert_close(torch.linalg.eigvalsh(weighted).flip(0)[:4], known, atol=0, rtol=0.01)


EVENLY_SPREAD = {
    "odd cells": PLAIN,
    "even cells": PLAIN.replace(detectors=36),
    "any first angle": PLAIN.replace(angles=HALF + 292.3),
    "descending": PLAIN.replace(angles=1 - HALF),
    "shuffled": PLAIN.replace(angles=np.random.default_rng(0).permutation(HALF)),
    "both ends": PLAIN.replace(angles=np.linspace(0, np.pi, 49)),
    "rounded": PLAIN.replace(angles=np.linspace(0, 2 * np.pi, 97).round(3)),
    "full circle": PLAIN.replace(angles=np.arange(96) * np.pi / 48),
    "odd full circle": PLAIN.replace(angles=np.arange(49) * 2 * np.pi / 49),
    "off centre": PLAIN.replace(axis=18.3),
    "off centre, full circle": PLAIN.replace(angles=np.arange(96) * np.pi / 48, axis=15.2),
    "microns": lf.ParallelGeometry(24, 48, pixel_size=3e-6),
    "wide pixels": lf.ParallelGeometry(16, 48, detector_spacing=1 / 40),
    "narrow pixels": lf.ParallelGeometry(60, 48, detector_spacing=1 / 24),
    "narrow detector": lf.ParallelGeometry(24, 48, 26),
    "curved fan": lf.FanGeometry(24, 2 - np.arange(71) * 2 * np.pi / 71, 40, 1.5, 3.0, axis=19.75, curved=True),
}


@pytest.mark.parametrize("name", EVENLY_SPREAD)
def test_the_pseudo_inverse_returns_a_smooth_object(name):
    model, (image, sinogram) = on_disc(EVENLY_SPREAD[name]), blob(EVENLY_SPREAD[name])
    assert (model(sinogram) - image).norm() < 0.04 * image.norm()
    components = torch.randn(len(model.basis.values), dtype=torch.float64)
    assert (model.synthesise(components) * image).sum() == pytest.approx(float(components @ model.analyse(image)))


def test_with_few_views_the_image_explains_the_views_as_no_fbp_does():
    geometry = lf.ParallelGeometry(48, 5, 48)
    sinogram, radon = blob(geometry)[1], lf.Radon(geometry, "linear")
    assert (radon(on_disc(geometry)(sinogram)) - sinogram).norm() < 0.03 * sinogram.norm()
    assert (radon(lf.FBP(geometry)(sinogram)) - sinogram).norm() > 0.2 * sinogram.norm()


@pytest.mark.parametrize("name", ["off centre", "curved fan"])
def test_it_is_batched_differentiable_and_can_be_exported(name):
    model = on_disc(geometry := EVENLY_SPREAD[name], learnable=True)
    sinograms = torch.rand(2, 3, *geometry.sinogram_shape)
    torch.testing.assert_close(model(sinograms)[1, 2], model(sinograms[1, 2]), atol=1e-3, rtol=0)
    assert model(sinograms[:0]).shape == (0, 3, 24, 24)
    torch.testing.assert_close(traced(model).module()(sinograms[0]), model(sinograms[0]), atol=1e-3, rtol=0)
    inputs = sinograms[0].double().requires_grad_(), model.factors.double()
    assert torch.autograd.gradcheck(model.with_factors, inputs, fast_mode=True)
    with pytest.raises(lf.InputError, match="sinogram"):
        model(sinograms[..., 1:])


def test_dense_is_chosen_where_it_is_small_and_the_rest_is_refused_at_once():
    assert choose_decomposition(lf.ParallelGeometry(128, 256)) == "dense"
    assert choose_decomposition(lf.data.lodopab_geometry()) == "disc"
    assert choose_decomposition(lf.data.clinical_geometry()) == "disc"
    for geometry, message in (
        (lf.ParallelGeometry(1024, np.linspace(0, 2, 90)), "evenly spread over 180 or 360"),
        (lf.ParallelGeometry(1024, np.linspace(0, 0.2, 30)), "evenly spread"),
        (lf.ParallelGeometry(1024, np.delete(HALF, 7)), "evenly spread"),
        (lf.FanGeometry(1024, HALF * 1.3, None, 2.0, 4.0), "evenly spread over 360"),
        (lf.ParallelGeometry(1024, 90, axis=200), "an axis within 10%"),
        (lf.ParallelGeometry(16384, 20000), r"20000 views of \d+ cells would need"),
    ):
        with pytest.raises(lf.InputError, match=message):
            lf.Spectral(geometry)
    with pytest.raises(lf.InputError, match="on the disc needs views"):
        on_disc(lf.ParallelGeometry(8, [0.1, 0.9, 2.0]))


@pytest.fixture(scope="module")
def fitter():
    data = DataModule(Ellipses(64, 8, 32), PLAIN, GaussianNoise(0.02), simulation_size=72)
    return Fitter(data, ModelSettings("svd", decomposition="disc"))


def test_the_fits_agree_and_beat_the_best_filter(fitter):
    names = ["exact", "adam", "analytic", "analytic-expected", "fbp/exact", "tikhonov", "truncated-svd", "ram-lak"]
    losses = {name: mean_loss(fitter.fit(name), fitter.data.examples("train")) for name in names}
    assert losses["exact"] <= losses["adam"] < 1.01 * losses["exact"]
    assert losses["exact"] < losses["analytic"] < min(1.01 * losses["exact"], losses["fbp/exact"])
    assert losses["analytic-expected"] < 1.3 * losses["exact"]
    assert max(losses["tikhonov"], losses["truncated-svd"]) < 2 * losses["exact"]


@pytest.mark.filterwarnings("ignore:The coefficients cover")
def test_factors_are_carried_between_the_decompositions(fitter, tmp_path):
    def loss(model):
        return mean_loss(model, fitter.data.examples("test"))

    disc, dense = fitter.fit("analytic"), Fitter(fitter.data).fit("svd/analytic")
    for source, target in ((disc, dense), (dense, disc)):
        source.save(tmp_path / "f.npz")
        assert torch.equal(lf.load(tmp_path / "f.npz").factors, source.factors)
        method = Method.of(tmp_path / "f.npz")
        carried = method.build(PLAIN, decomposition=target.decomposition)
        assert carried.decomposition == target.decomposition != source.decomposition
        assert loss(carried) < 1.15 * loss(dense)


def test_the_dependence_on_the_angular_frequency_survives_another_axis_and_is_drawn():
    model = on_disc(PLAIN)
    model.factors.data = 1 / (1 + model.angular_frequencies / 10)
    carried = model.on(PLAIN.replace(axis=17.3))
    torch.testing.assert_close(carried.factors.data, 1 / (1 + carried.angular_frequencies / 10), atol=0.05, rtol=0)
    frequencies, factors = plot_angular_factors({"adam": model}).axes[0].lines[0].get_data()
    is_drawn = np.isfinite(factors)
    assert is_drawn.sum() > 3
    np.testing.assert_allclose(np.array(factors)[is_drawn], 1 / (1 + np.array(frequencies)[is_drawn] / 10), rtol=1e-5)


def test_the_discrepancy_principle_leaves_the_noise_with_a_repeated_view():
    geometry = EVENLY_SPREAD["both ends"]
    clean = blob(geometry)[1]
    noisy = GaussianNoise(0.01)(clean, 0)
    model = Discrepancy(on_disc(geometry), "tikhonov", 0.01).on(geometry)
    assert model.spectral.decomposition == "disc"
    assert (lf.Radon(geometry, "linear")(model(noisy)) - noisy).std() == pytest.approx(0.01, rel=0.2)


@pytest.mark.filterwarnings("error")
def test_the_stored_file_still_opens():
    """It is a promise. Never write it again."""
    expected, model = np.load(STORED / "v6-svd-images.npz"), lf.load(STORED / "v6-svd.npz")
    assert model.decomposition == "disc"
    np.testing.assert_allclose(model(torch.from_numpy(expected["sinogram"])), expected["image"], atol=1e-3)


def test_reconstruct_takes_an_axis_off_the_middle_and_refuses_a_wide_object(cli):
    on_disc(PLAIN).save("f.npz")
    flags = ("--filter", "f.npz", "--values", "line-integrals", "--skip", "all", "--overwrite")
    image, sinogram = blob(PLAIN.replace(axis=18.3))
    np.save("scan.npy", sinogram)
    cli("reconstruct", "scan.npy", "-o", "a.npy", "--axis", 18.3, *flags)
    np.testing.assert_allclose(np.load("a.npy"), image, atol=0.04)
    np.save("wide.npy", sinogram + 1)
    cli("reconstruct", "wide.npy", "-o", "a.npy", "--axis", 18.3, *flags, fails="wider than the detector")


@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_a_scan_without_a_unit_gets_the_factors_cell_for_cell(cli):
    model = on_disc(PLAIN)
    model.factors.data = (model.singular_values / model.singular_values.median()).clamp(max=1).float() ** 2
    model.save("f.npz")
    other = PLAIN.replace(angles=60)
    sinogram = blob(other)[1].float() + 0.02 * torch.randn(other.sinogram_shape)
    np.save("scan.npy", sinogram)
    flags = ("--values", "line-integrals", "--skip", "all", "--angle-range", 0, 177, "--axis", other.axis, "--size", 24)
    cli("reconstruct", "scan.npy", "-o", "a.npy", "--filter", "f.npz", *flags, "--no-pad-edges")
    expected = lf.load("f.npz", other)(sinogram)
    np.testing.assert_allclose(np.load("a.npy") / other.pixel_size, expected, atol=0.02)
