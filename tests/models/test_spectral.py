from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.models import Discrepancy
from learnfbp.models.svd.cache import cached

pytestmark = pytest.mark.quick


def dense(geometry):
    count = geometry.image_size**2
    return lf.Radon(geometry)(torch.eye(count, dtype=torch.float64).reshape(count, *geometry.image_shape)).flatten(1).T


@pytest.mark.parametrize(
    "geometry",
    [lf.ParallelGeometry(8, 12), lf.ParallelGeometry(9, 3), lf.ParallelGeometry(7, [0.1, 0.9, 2.0], axis=4.4)],
)
def test_agrees_with_a_dense_svd(geometry):
    model, matrix = lf.Spectral(geometry), dense(geometry)
    values = torch.linalg.svdvals(matrix)
    torch.testing.assert_close(
        model.singular_values.repeat_interleave(model.multiplicities), values[values > 1e-6 * values[0]]
    )
    sinogram = torch.rand(geometry.sinogram_shape, dtype=torch.float64)
    expected = torch.linalg.pinv(matrix, rtol=1e-6) @ sinogram.flatten()
    torch.testing.assert_close(model(sinogram).flatten(), expected, atol=1e-6, rtol=1e-6)


def test_equal_singular_values_are_pooled():
    assert (lf.Spectral(lf.ParallelGeometry(8, 12)).multiplicities == 2).sum() >= 15


@pytest.mark.parametrize("method", ["tikhonov", "truncated-svd"])
def test_the_discrepancy_principle(method, lopsided):
    geometry = lf.ParallelGeometry(16, 24)
    radon, levels = lf.Radon(geometry), torch.tensor([0.02, 0.019])[:, None, None]
    noise = torch.randn(2, *geometry.sinogram_shape, dtype=torch.float64)
    noisy = radon(lopsided.image(geometry).double()) + levels * noise / noise.square().mean((1, 2), keepdim=True).sqrt()
    images = Discrepancy(lf.Spectral(geometry), method, 0.02)(noisy)
    residuals = (radon(images) - noisy).square().mean((1, 2)).sqrt()
    assert residuals.tolist() == pytest.approx([0.02, 0.02], rel=1e-4 if method == "tikhonov" else 0.03)


def test_the_cache_survives_damage_and_two_users_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("LEARNFBP_CACHE", str(tmp_path))
    calls = []

    def compute():
        calls.append(1)
        return {"values0": torch.linalg.svdvals(dense(lf.ParallelGeometry(6, 7))).numpy()}

    with ThreadPoolExecutor(2) as pool:
        first, _ = pool.map(lambda _: cached("one", compute), range(2))
    assert len(calls) == 1
    (path,) = (tmp_path / "svd").glob("*.npz")
    path.write_bytes(path.read_bytes()[:100])
    np.testing.assert_array_equal(cached("one", compute)["values0"], first["values0"])
    assert len(calls) == 2


def test_a_size_that_cannot_fit_is_refused():
    with pytest.raises(lf.InputError, match=r"1024 x 1024 pixels would need [\d,.]+ GB"):
        lf.Spectral(lf.ParallelGeometry(1024, 8), decomposition="dense")


def test_coefficients_are_carried_as_a_function_of_the_continuous_singular_value(tmp_path):
    def tikhonov(model):
        return (model.continuous_singular_values**2 / (model.continuous_singular_values**2 + 0.02)).float()

    coarse = lf.Spectral(lf.ParallelGeometry(12, 20))
    coarse.factors.data = tikhonov(coarse)
    coarse.save(tmp_path / "f.npz")
    with pytest.warns(lf.LearnFBPWarning, match="extrapolated"):
        fine = lf.load(tmp_path / "f.npz", lf.ParallelGeometry(20, 48))
    assert fine.continuous_singular_values[0] == pytest.approx(float(coarse.continuous_singular_values[0]), rel=0.01)
    torch.testing.assert_close(fine.factors.data, tikhonov(fine), atol=0.02, rtol=0)
