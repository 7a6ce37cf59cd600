import astra
import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.data import Ellipse, Phantom
from learnfbp.operators.footprints import INTERPOLATIONS

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("spacing", [1.0, 0.45, 1.6])
@pytest.mark.parametrize(("ours", "theirs"), [("exact", "line"), ("linear", "linear")])
def test_matches_astras_projectors(spacing, ours, theirs):
    angles, image = np.random.default_rng(1).uniform(0, 2 * np.pi, 40), torch.rand(48, 48)
    projector = astra.create_projector(
        theirs, astra.create_proj_geom("parallel", spacing, 81, angles), astra.create_vol_geom(48, 48)
    )
    expected = torch.from_numpy(astra.create_sino(image.numpy(), projector)[1])
    result = lf.Radon(lf.ParallelGeometry(48, angles, 81, 1.0, spacing), ours)(image)
    assert (result - expected).abs().max() < 1e-3 * expected.max()


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
@pytest.mark.parametrize("fineness", [1, 2])
def test_converges_to_the_analytic_sinogram(lopsided, interpolation, fineness):
    errors = []
    for size in (32, 256):
        geometry = lf.ParallelGeometry(size, 20, detector_spacing=1 / size / fineness)
        geometry = geometry.replace(axis=geometry.axis + 1.3)
        exact = lopsided.sinogram(geometry)
        errors.append((lf.Radon(geometry, interpolation)(lopsided.image(geometry, 3)) - exact).norm() / exact.norm())
    assert errors[1] < errors[0] / 4
    assert errors[1] < 0.01


@pytest.mark.parametrize("batch", [1, 32])
def test_a_ray_along_a_pixel_border_takes_half_of_each(batch):
    sinogram = lf.Radon(lf.ParallelGeometry(4, 2, 5))(torch.ones(batch, 4, 4))
    torch.testing.assert_close(sinogram, torch.tensor([0.5, 1, 1, 1, 0.5]).expand(batch, 2, 5))


@pytest.mark.parametrize("size", [32, 33])
@pytest.mark.parametrize("cells", [50, 51])
@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_a_point_stays_in_place(size, cells, interpolation):
    geometry, image = lf.ParallelGeometry(size, 120, cells), torch.zeros(size, size)
    image[9, 20] = 1
    patch = lf.FBP(geometry, "hann", interpolation)(lf.Radon(geometry, interpolation)(image))[6:13, 17:24]
    offsets = torch.arange(-3.0, 4)
    assert abs(patch.sum(1) @ offsets / patch.sum()) < 0.2
    assert abs(patch.sum(0) @ offsets / patch.sum()) < 0.2


@pytest.mark.parametrize(
    ("size", "pixel", "spacing", "views"), [(64, 1, 1, 90), (50, 3e-4, 2e-4, 181), (81, 40, 55, 300)]
)
@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_a_disc_of_one_comes_back_as_one(size, pixel, spacing, views, interpolation):
    geometry = lf.ParallelGeometry(size, views, None, pixel, spacing)
    radius = geometry.width / 3
    image = lf.FBP(geometry, interpolation=interpolation)(Phantom([Ellipse(1, (radius, radius))]).sinogram(geometry))
    distance = torch.from_numpy(np.hypot(*geometry.pixel_positions())) / radius
    assert image[distance < 0.8].mean() == pytest.approx(1, abs=0.01)
    assert image[distance > 1.2].mean() == pytest.approx(0, abs=0.003)
