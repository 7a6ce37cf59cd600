"""ASTRA's geometries, against its own projectors in the plane and its own vectors in space."""

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.geometry import from_astra

astra = pytest.importorskip("astra")
ANGLES = np.linspace(0.1, 6, 9)
CONE = lf.ConeGeometry(12, ANGLES, 15, 7, 20.0, 50.0, 0.5, 1.3, slices=5, row_spacing=1.1)
FLAT = {
    "parallel": lf.ParallelGeometry(12, ANGLES, 15, 0.5, 0.6),
    "parallel_vec": lf.ParallelGeometry(12, ANGLES, 15, 0.5, 0.6, 5.3),
    "fanflat": CONE.plane,
    "fanflat_vec": CONE.plane.replace(axis=5.3),
}


@pytest.mark.parametrize("kind", FLAT)
def test_astra_projects_as_we_do(kind):
    geometry, image = FLAT[kind], torch.rand(12, 12)
    projections, volume = geometry.to_astra()
    projector = astra.create_projector("line_fanflat" if "fan" in kind else "line", projections, volume)
    np.testing.assert_allclose(astra.create_sino(image.numpy(), projector)[1], lf.Radon(geometry)(image), atol=1e-3)
    assert projections["type"] == kind and from_astra(projections, volume).matches(geometry)
    assert from_astra(astra.geom_2vec(projections) if "vec" not in kind else projections, volume).matches(geometry)


def test_astras_own_cone_has_our_vectors_with_the_rows_upwards():
    projections = astra.create_proj_geom("cone", 1.3, 1.1, 7, 15, ANGLES, 20.0, 30.0)
    volume = astra.create_vol_geom(12, 12, 5, -3, 3, -3, 3, -1.25, 1.25)
    assert from_astra(projections, volume) == CONE and CONE.to_astra()[1] == volume
    np.testing.assert_equal(CONE.to_astra()[0], projections)
    vectors = from_astra(astra.geom_2vec(projections), volume)
    np.testing.assert_allclose(vectors.vectors() * np.repeat([1, 1, 1, -1], 3), CONE.vectors(), atol=1e-12)


@pytest.mark.parametrize(
    "geometry", [CONE.replace(pitch=2.0), CONE.replace(roll=0.1), CONE.leaned(0.4).replace(parallel=True)]
)
def test_other_paths_go_as_vectors(geometry):
    back, volume = from_astra(*geometry.to_astra()), torch.ones(geometry.image_shape)
    assert np.array_equal(back.vectors(), geometry.vectors()) and back.image_shape == geometry.image_shape
    torch.testing.assert_close(lf.Radon(back)(volume).sum(), lf.Radon(geometry)(volume).sum(), rtol=0.02, atol=0)


def cells_on_the_cylinder(projections):
    """Return (rows, views, cells, 3): u is the tangent at the centre, and its length is a cell's arc."""
    _, centre, u, v, radius = (part[None, :, None] for part in np.split(projections["Vectors"], [3, 6, 9, 12], axis=1))
    rows, cells = (np.arange(n) - (n - 1) / 2 for n in map(projections.get, ("DetectorRowCount", "DetectorColCount")))
    step, inwards = np.linalg.norm(u, axis=-1, keepdims=True), np.cross(v, u)
    inwards /= np.linalg.norm(inwards, axis=-1, keepdims=True)
    turns = cells[:, None] * step / radius
    return centre + radius * (np.sin(turns) * u / step + (1 - np.cos(turns)) * inwards) + rows[:, None, None, None] * v


@pytest.mark.parametrize("changes", [{}, {"axis": 21.3, "middle_row": 17.2}, {"axis": 26.0, "pitch": -3.0}])
def test_a_curved_cone_has_the_rays_of_astras_cylinder(changes):
    cone = lf.ConeGeometry(32, ANGLES, 48, 32, 30.0, 60.0, 1.0, 2.0, slices=24, curved=True).replace(**changes)
    projections, volume = cone.to_astra()
    np.testing.assert_equal(astra.create_proj_geom("cyl_cone_vec", 32, 48, projections["Vectors"]), projections)
    assert from_astra(projections, volume).matches(cone)

    middle, sigma = np.array([6.0, -4.0, 1.0]), 2.5  # Of a Gaussian, whose line integrals are known.
    z, y, x = np.meshgrid(11.5 - np.arange(24), 15.5 - np.arange(32), np.arange(32) - 15.5, indexing="ij")
    blob = np.exp(-np.square(np.stack([x, y, z], axis=-1) - middle).sum(-1) / (2 * sigma**2))
    source = projections["Vectors"][:, None, :3]
    rays = cells_on_the_cylinder(projections) - source
    distances = np.linalg.norm(np.cross(middle - source, rays), axis=-1) / np.linalg.norm(rays, axis=-1)
    expected = np.sqrt(2 * np.pi) * sigma * np.exp(-(distances**2) / (2 * sigma**2))
    np.testing.assert_allclose(lf.Radon(cone, "linear")(torch.tensor(blob)), expected, atol=0.04 * expected.max())


def test_a_volume_beside_the_origin_is_a_part_of_a_larger_one():
    projections, part = CONE.to_astra()[0], torch.rand(4, 4, 4)
    beside = from_astra(projections, astra.create_vol_geom(4, 4, 4, 1, 3, -2, 0, 0, 2))
    whole = torch.zeros(8, 12, 12)
    whole[:4, 6:10, 8:] = part
    torch.testing.assert_close(
        lf.Radon(beside)(part), lf.Radon(CONE.replace(slices=8).leaned(0))(whole), atol=1e-4, rtol=0
    )


def test_what_has_no_counterpart_is_refused():
    projections, volume = FLAT["fanflat_vec"].to_astra()
    wobbling = projections | {"Vectors": projections["Vectors"] + np.eye(9, 6)}
    curved, voxels = CONE.replace(curved=True).to_astra()
    flatter, upwards = (
        curved | {"Vectors": curved["Vectors"] * (1 + k * np.eye(13)[i])} for k, i in ((1, 12), (-2, 11))
    )
    for arguments, words in (
        ((flatter, voxels), "an arc about the source"),
        ((upwards, voxels), "reverse the rows"),
        ((projections, astra.create_vol_geom(4, 5)), "as many rows"),
        ((projections, astra.create_vol_geom(4, 4, 0, 4, 0, 4)), "centred"),
        ((projections, astra.create_vol_geom(4, 4, 4)), "2 dimensions"),
        ((volume, projections), "projections first"),
        ((wobbling, volume), "do not turn on a circle"),
        (({"type": "sparse_matrix"}, volume), "Choose from"),
    ):
        with pytest.raises(lf.InputError, match=words):
            from_astra(*arguments)
