"""Paths of any shape, against exact integrals, the cone's own operators, finite differences and RTK."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import learnfbp as lf
from learnfbp.metrics import relative_l2_error
from learnfbp.operators import vector_rays
from learnfbp.operators.backends import compute

CONE = lf.ConeGeometry(40, 120, 50, 36, 100, 200, 1.0, 2.0, slices=20)
CIRCLE = CONE.leaned(0)
TURN = np.array(CONE.angles)[:, None]


def changed(change, geometry=CIRCLE, **others):
    """`change` takes and returns the source, the centre, and the two steps."""
    parts = change(*geometry.vectors().reshape(-1, 4, 3).swapaxes(0, 1))
    return geometry.replace(vectors=np.hstack(np.broadcast_arrays(*parts)), **others)


def rolled(angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return changed(lambda s, d, u, v: (s, d, u * cos + v * sin, v * cos - u * sin), rows=50)


def random_path(seed, parallel, size=7, slices=5, views=6):
    random = np.random.default_rng(seed)
    plain = np.array([[0, -25, 0], [0, 15, 0], [1.3, 0, 0], [0, 0, -1.6]]) + random.normal(
        0, [[2], [2], [0.1], [0.1]], (views, 4, 3)
    )
    table = plain @ Rotation.random(views, random).as_matrix()
    return lf.VectorGeometry(size, table.reshape(-1, 12), 19, 11, slices, 0.9, parallel)


@given(seed=st.integers(0, 999), parallel=st.booleans(), size=st.integers(1, 18), slices=st.integers(1, 9))
def test_the_kernels_are_transposes_and_agree_with_plain_torch(seed, parallel, size, slices):
    path = random_path(seed, parallel, size, slices)
    for rays in (vector_rays(path, "linear"), vector_rays(path, "linear", range(-3, 21))):
        volume, data = (torch.rand(2, *shape, dtype=torch.float64) for shape in (rays.image_shape, rays.sinogram_shape))
        results = compute(volume, rays, True), compute(data, rays, False)
        assert float((results[0] * data).sum()) == pytest.approx(float((volume * results[1]).sum()), rel=1e-12)
        for source, forward, result in ((volume, True, results[0]), (data, False, results[1])):
            torch.testing.assert_close(result, compute(source, rays, forward, "portable"), rtol=0, atol=1e-9)
            assert (compute(source.float(), rays, forward) - result).norm() <= 1e-4 * result.norm()


@given(seed=st.integers(0, 999), parallel=st.booleans(), size=st.integers(1, 18), batch=st.integers(5, 20))
def test_a_batch_in_the_lanes_agrees_with_plain_torch(seed, parallel, size, batch):
    rays = vector_rays(random_path(seed, parallel, size), "linear")
    for shape, forward in ((rays.image_shape, True), (rays.sinogram_shape, False)):
        source = torch.rand(batch, *shape)
        expected = compute(source.double(), rays, forward, "portable")
        assert (compute(source, rays, forward) - expected).norm() <= 1e-4 * expected.norm()


@pytest.mark.parametrize("parallel", [False, True])
def test_line_integrals_from_any_direction(board, parallel):
    path = random_path(1, parallel, views=12).replace(image_size=60, slices=30, pixel_size=0.5)
    assert relative_l2_error(lf.Radon(path)(board.volume(path)), board.integrals(path), None).mean() < 0.05


def test_a_source_close_over_a_wide_board_sees_nothing_behind_it():
    path = lf.VectorGeometry(60, [[0, -1, 3, 0, 20, 3, 2, 0, 0, 0, 0, -2]], 5, 21, 2, 1.0)
    integrals = lf.Radon(path)(torch.ones(path.image_shape))[:, 0, 2]
    assert not integrals[:11].any() and float(integrals[20]) == pytest.approx(2 * np.hypot(21, 20) / 20, rel=0.05)


@pytest.mark.parametrize(
    "changes", [{}, {"axis": 12.3, "middle_row": 15.0}, {"angles": CONE.angles[:80]}], ids=["full", "offset", "short"]
)
def test_the_vectors_of_a_circle_give_the_cones_result(tower, changes):
    cone = CONE.replace(**changes)
    path, volume, data = cone.leaned(0), tower.volume(cone), tower.integrals(cone)
    for kind, source, most in ((lf.Radon, volume, 1e-3), (lf.BackProjection, data, 1e-3), (lf.FBP, data, 1e-4)):
        own, expected = (kind(one, interpolation="linear")(source) for one in (path, cone))
        assert (own - expected).norm() < most * expected.norm()


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("kind", [lf.Radon, lf.BackProjection])
def test_the_gradient_of_the_vectors_agrees_with_finite_differences(kind, parallel):
    path = random_path(2, parallel, views=3)
    module, vectors = kind(path), torch.tensor(path.vectors(), requires_grad=True)
    source = torch.rand(2, *(path.image_shape if kind is lf.Radon else path.sinogram_shape), dtype=torch.float64)
    weights = torch.rand_like(module(source))
    assert torch.autograd.gradcheck(lambda one: (module(source, one) * weights).sum(), vectors, eps=1e-7)
    source.requires_grad_()
    torch.testing.assert_close(
        *(torch.autograd.grad(one.square().sum(), source) for one in (module(source, vectors), module(source)))
    )


def test_a_wobble_of_two_cells_is_recovered(board):
    path = CONE.replace(angles=12).leaned(0.4)
    wobble = np.random.default_rng(0).uniform(-2, 2, (12, 2))
    data = board.integrals(changed(lambda s, d, u, v: (s, d + wobble[:, :1] * u + wobble[:, 1:] * v, u, v), path))
    source, centre, cell_step, row_step = torch.tensor(path.vectors()).split(3, dim=1)
    radon, volume, shifts = lf.Radon(path), board.volume(path), torch.zeros(12, 2, requires_grad=True)
    optimizer = torch.optim.Rprop([shifts], 0.2)
    for _ in range(25):
        moved = centre + shifts[:, :1] * cell_step + shifts[:, 1:] * row_step
        optimizer.zero_grad()
        (radon(volume, torch.cat([source, moved, cell_step, row_step], 1)) - data).square().sum().backward()
        optimizer.step()
    assert np.abs(shifts.detach().numpy() - wobble).max() < 0.05


PATHS = {
    "rolled": rolled(0.35),
    "on its side": rolled(np.pi / 2),
    "upside down": rolled(np.pi),
    "spinning": rolled(TURN),
    "about x": changed(lambda *parts: [one[:, [2, 0, 1]] for one in parts], rows=44),
    "yawed": changed(lambda s, d, u, v: (s, d, 0.9 * u + 0.004 * (d - s), v), detectors=60),
    "elliptic": changed(lambda s, d, u, v: (s * (1 + 0.2 * np.cos(2 * TURN)), d, u, v)),
    "shuffled": CIRCLE.replace(vectors=np.random.default_rng(0).permutation(CIRCLE.vectors())),
    "parallel": changed(lambda s, d, u, v: (d - s, d, u / 2, v / 2), parallel=True),
}


@pytest.mark.parametrize("name", PATHS)
def test_fbp_follows_the_source_however_the_detector_lies(board, name):
    """A shear interpolates, and so blurs a little."""
    path = PATHS[name]
    on_a_circle = board.error(lf.FBP(CONE, "hann")(board.integrals(CONE)), CONE)
    assert (
        board.error(lf.FBP(path, "hann")(board.integrals(path)), path)
        < (1.2 if name in ("rolled", "spinning") else 1.1) * on_a_circle
    )


def test_laminography_restores_all_but_the_missing_cone(board):
    lean = np.radians(35)
    leaned = CONE.replace(angles=180, rows=50, slices=40).leaned(lean)
    path = changed(lambda s, d, u, v: (d - s, d, u / 2, v / 2), leaned, parallel=True)
    up, *level = np.meshgrid(*[np.fft.fftfreq(128)] * 3, indexing="ij", sparse=True)
    is_measured = np.hypot(*level) >= np.abs(up) * np.tan(lean)
    expected = np.fft.ifftn(np.fft.fftn(board.volume(path), (128,) * 3, (0, 1, 2)) * is_measured).real[:40, :40, :40]
    found = lf.FBP(path)(board.integrals(path)).numpy()
    assert np.linalg.norm(found - expected) < np.linalg.norm(found - board.volume(path).numpy()) / 2.5
    smooth = scipy.ndimage.gaussian_filter(expected, 1.5)
    assert (found * smooth).sum() == pytest.approx((expected * smooth).sum(), rel=0.04)


def test_a_rising_path_keeps_its_values(tower):
    path = CONE.replace(angles=np.radians(np.arange(400) * 4.0), rows=12, pitch=10.0).leaned(0)
    assert tower.error(lf.FBP(path)(tower.integrals(path)), path) < 0.15


@pytest.mark.slow
def test_projection_agrees_with_rtk(monkeypatch):
    pytest.importorskip("itk")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    from benchmarks import cone, paths

    path = paths.tilted_and_wobbling(48, 10)
    volume = cone.blobs(path)
    expected = paths.RtkOnVectors(path).project(volume)
    assert (lf.Radon(path)(volume) - expected).norm() < 0.002 * expected.norm()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: CIRCLE.replace(vectors=np.ones((3, 11))), "shape"),
        (lambda: changed(lambda s, d, u, v: (s, d, u, u)), "no area"),
        (lambda: changed(lambda s, d, u, v: (s, d, u * np.nan, v)), "NaN"),
        (lambda: CIRCLE.replace(image_size=300), "within the volume"),
        (lambda: changed(lambda s, d, u, v: (s, 2 * s, u, v)), "behind the source"),
        (lambda: CIRCLE.replace(angles=5), "other vectors"),
        (lambda: lf.Radon(CIRCLE, "cubic"), "always linear"),
        (lambda: lf.Radon(CONE)(torch.ones(CONE.image_shape), torch.ones(3, 12)), "shape"),
        (lambda: lf.Radon(CONE.plane)(torch.ones(40, 40), torch.ones(120, 12)), "ConeGeometry"),
        (lambda: CONE.replace(curved=True).vectors(), "curved"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(lf.InputError, match=words):
        call()
