"""Fan beams, against ASTRA and analytic sinograms. test_contract.py has what they share with parallel ones."""

from unittest import mock

import astra
import numpy as np
import pytest
import torch
from hypothesis import assume, example, given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import Ellipse, Phantom
from learnfbp.operators import portable_call
from learnfbp.operators.kernels import fan as fan_kernels

KINDS = ("exact", "nearest", "linear", "cubic")


def wide_fan(degrees, curved, axis=None):
    """A fan of 60 degrees."""
    width = 2 * (np.pi / 3 if curved else 2 * np.tan(np.pi / 6))
    angles = 0.3 + np.radians(np.arange(0, degrees, 1.0))
    return lf.FanGeometry(96, angles, 160, 1.0, 2.0, detector_spacing=width / 160, axis=axis, curved=curved)


@st.composite
def fans(draw):
    angles = draw(st.lists(st.floats(-7, 7) | st.sampled_from([0, np.pi / 4, np.pi / 2]), min_size=1, max_size=12))
    size, spacing, axis = draw(st.integers(1, 21)), draw(st.sampled_from([0.7, 1.5, 2.6])), draw(st.floats(0, 30))
    distances = draw(st.sampled_from([(18, 70), (40, 80), (900, 1000)]))
    return lf.FanGeometry(size, angles, draw(st.integers(1, 30)), *distances, 1.0, spacing, axis, draw(st.booleans()))


@pytest.mark.parametrize(
    "interpolation", [pytest.param(one, marks=() if one == "linear" else pytest.mark.slow) for one in KINDS]
)
@given(geometry=fans())
def test_the_transpose_is_exact(interpolation, geometry):
    image, sinogram = (torch.rand(3, *shape).double() for shape in (geometry.image_shape, geometry.sinogram_shape))
    left = (lf.Radon(geometry, interpolation)(image) * sinogram).sum()
    right = (image * lf.BackProjection(geometry, interpolation)(sinogram)).sum()
    assert float(left) == pytest.approx(float(right), rel=1e-12, abs=1e-13)


@pytest.mark.parametrize("interpolation", KINDS)
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("batch", "dtype"), [(1, torch.float32), (45, torch.float32), (3, torch.float64)])
@pytest.mark.slow
def test_all_paths_agree(interpolation, curved, batch, dtype):
    geometry = lf.FanGeometry(37, np.random.default_rng(0).uniform(-4, 4, 19), 50, 60, 100, 1.0, 1.4, 21.3, curved)
    for kind, shape in ((lf.Radon, geometry.image_shape), (lf.BackProjection, geometry.sinogram_shape)):
        module, source = kind(geometry, interpolation), torch.rand(batch, *shape, dtype=dtype)
        expected = portable_call(module, source)
        error = (module(source) - expected).norm() / expected.norm()
        assert error < (1e-9 if dtype == torch.float64 else 3e-3 if interpolation == "nearest" else 1e-4)


@st.composite
def distant_fans(draw, curved):
    """Fans that the kernels for single slices serve, from their nearest source on, with fine and coarse cells."""
    random, size = np.random.default_rng(draw(st.integers(0, 1000))), draw(st.sampled_from([1, 7, 32, 45, 64, 97]))
    source = (size / 2 + -size % 32) * 2**0.5 + draw(st.sampled_from([95, 150, 2000]))
    spacing = draw(st.sampled_from([0.2, 0.46, 0.7, 1.0, 1.7, 5.0]))
    cells = 2 + int(size * random.uniform(0.3, 1.7) / spacing)
    angles, axis = random.uniform(-7, 7, draw(st.integers(1, 20))), random.uniform(0.3, 0.7) * (cells - 1)
    return lf.FanGeometry(size, angles, cells, source, 2 * source, 1.0, 2 * spacing, axis, curved)


def assert_that_a_single_slice_is_right(module, shape, most):
    source = torch.rand(shape)
    expected = portable_call(module, source.double())
    with mock.patch.object(fan_kernels, "Tiling", side_effect=AssertionError("The kernel for batches was used.")):
        result = module(source)
    assert (result - expected).norm() <= most * expected.norm()


@pytest.mark.parametrize(("interpolation", "most"), [("exact", 2e-5), ("linear", 1e-5), ("nearest", 1e-2)])
@pytest.mark.parametrize("curved", [False, True])
@given(data=st.data())
def test_the_kernels_for_single_slices_agree_with_the_portable_path(interpolation, most, curved, data):
    geometry = data.draw(distant_fans(curved))
    assert_that_a_single_slice_is_right(lf.Radon(geometry, interpolation), geometry.image_shape, most)
    assert_that_a_single_slice_is_right(lf.BackProjection(geometry, interpolation), geometry.sinogram_shape, most)


@pytest.mark.parametrize("interpolation", ["exact", "linear"])
def test_they_share_a_ray_along_the_border_of_two_pixels(interpolation):
    geometry = lf.FanGeometry(64, 8, 91, 200, 400, 1.0, 2.0)
    assert_that_a_single_slice_is_right(lf.Radon(geometry, interpolation), geometry.image_shape, 1e-4)
    assert_that_a_single_slice_is_right(lf.BackProjection(geometry, interpolation), geometry.sinogram_shape, 1e-3)


@pytest.mark.parametrize(
    ("interpolation", "curved", "spacing"), [("linear", False, 0.7), ("linear", True, 2.0), ("exact", False, 2.0)]
)
def test_the_fbp_of_a_single_slice_is_that_in_float64(lopsided, interpolation, curved, spacing):
    geometry = lf.FanGeometry(70, 90, int(220 / spacing), 3.0, 6.0, detector_spacing=spacing / 70, curved=curved)
    fbp, sinogram = lf.FBP(geometry, interpolation=interpolation), lopsided.sinogram(geometry)
    expected = fbp(sinogram.double())
    with mock.patch.object(fan_kernels, "Tiling", side_effect=AssertionError("The kernel for batches was used.")):
        assert metrics.relative_l2_error(fbp(sinogram.float()).double(), expected) < 1e-4


@pytest.mark.parametrize("spacing", [0.9, 2.0, 3.1])
def test_matches_astras_line_fanflat(spacing):
    angles, image = np.random.default_rng(1).uniform(0, 2 * np.pi, 40), torch.rand(48, 48)
    rays = astra.create_proj_geom("fanflat", spacing, 81, angles, 70, 60)
    projector = astra.create_projector("line_fanflat", rays, astra.create_vol_geom(48, 48))
    expected = torch.from_numpy(astra.create_sino(image.numpy(), projector)[1])
    result = lf.Radon(lf.FanGeometry(48, angles, 81, 70, 130, 1.0, spacing))(image)
    assert metrics.relative_l2_error(result, expected) < 1e-3


@pytest.mark.parametrize("interpolation", ["exact", "linear"])
@pytest.mark.parametrize("curved", [False, True])
def test_it_gives_the_analytic_sinogram(lopsided, interpolation, curved):
    geometry = wide_fan(360, curved, axis=70.3)
    result = lf.Radon(geometry, interpolation)(lopsided.image(geometry, 3))
    assert metrics.relative_l2_error(result, lopsided.sinogram(geometry)) < 0.025


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("degrees", "axis"), [(360, None), (241, None), (400, None), (360, 30.2)])
@pytest.mark.filterwarnings("error")
def test_a_disc_of_one_comes_back_as_one(curved, degrees, axis):
    geometry = wide_fan(degrees, curved, axis)
    image = lf.FBP(geometry)(Phantom([Ellipse(1, (0.33, 0.33), (0.08, -0.05))]).sinogram(geometry))
    x, y = geometry.pixel_positions()
    assert (image[torch.from_numpy(np.hypot(x - 0.08, y + 0.05) < 0.28)] - 1).abs().max() < 0.01


def test_an_arc_that_is_too_short_is_named():
    with pytest.warns(lf.LearnFBPWarning, match="span 200 degrees, and this fan needs 240"):
        lf.FBP(wide_fan(200, curved=True))


def test_what_does_not_apply_is_refused():
    geometry = wide_fan(360, curved=False)
    sinogram = torch.rand(geometry.sinogram_shape)
    for call in (
        lambda: lf.Radon(geometry, "fourier"),
        lambda: lf.FBP(geometry, angular_interpolation=True),
        lambda: lf.FBP(geometry, "mr-fbp")(sinogram),
    ):
        with pytest.raises(lf.InputError, match=r"fan|parallel"):
            call()
    with pytest.raises(lf.InputError, match="source"):
        lf.FanGeometry(64, 90, 64, 30, 60, pixel_size=1.0)


BLOB = Phantom([Ellipse(1, (0.28, 0.22), (-0.06, 0.07), 0.5, 2)])
ARCS = {
    "a gap": (np.delete(np.arange(240.0), range(60, 78)), 0.1),
    "few views": (np.linspace(10, 250, 15), 0.06),
    "nearly full": (np.arange(349.0), 0.004),
    "two wide gaps": (np.delete(np.arange(360.0), np.r_[0:40, 90:130]), 0.004),
    "random": (np.random.default_rng(0).uniform(0, 360, 400), 0.02),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ARCS)
def test_each_line_counts_once_on_any_arc(name):
    degrees, most = ARCS[name]
    geometry = lf.FanGeometry(64, np.radians(degrees), 120, 1.6, 3.2)
    inside = torch.from_numpy(np.hypot(*geometry.pixel_positions()) < 0.48)
    assert metrics.relative_l2_error(lf.FBP(geometry)(BLOB.sinogram(geometry)), BLOB.image(geometry), inside) < most


@pytest.mark.parametrize(
    ("degrees", "axis", "cause"), [(np.arange(280), 12, "offset"), (np.r_[0:130, 180:310], None, "opposite sides")]
)
def test_lines_that_no_view_measured_are_named(degrees, axis, cause):
    with pytest.warns(lf.LearnFBPWarning, match=cause):
        lf.FBP(lf.FanGeometry(64, np.radians(degrees), 72, 1.6, 3.2, axis=axis))


@pytest.mark.parametrize("interpolation", ["exact", "linear"])
@given(size=st.integers(2, 9), nearness=st.floats(0.78, 2), spacing=st.floats(0.7, 4))
@example(size=7, nearness=0.95, spacing=2.0)
def test_a_tiny_curved_fan_near_the_source(interpolation, size, nearness, spacing):
    geometry = lf.FanGeometry(
        size, 0.1 + np.arange(24) / 4, 3, 9 * nearness, 18 * nearness, 9 / size, spacing, curved=True
    )
    compared = 0
    for cells in (3, 2 * int(1.2 * geometry.source_detector / spacing) + 1):
        try:
            radon = lf.Radon(geometry.replace(detectors=cells, axis=None), interpolation)
        except lf.InputError:  # A pixel covers too many cells.
            continue
        image = torch.ones(size, size)
        assert (radon(image) - portable_call(radon, image)).abs().max() < 1e-3 * 9
        compared += 1
    assume(compared)  # Hypothesis then draws another case, and fails if most are refused.


def test_tables_that_were_first_copied_under_inference_mode_serve_a_gradient():
    radon, image = lf.Radon(lf.FanGeometry(8, 6, 12, 2.0, 4.0)), torch.ones(8, 8, requires_grad=True)
    with torch.inference_mode():
        portable_call(radon, torch.ones(8, 8))
    (gradient,) = torch.autograd.grad(portable_call(radon, image).sum(), image)
    torch.testing.assert_close(gradient, torch.autograd.grad(radon(image).sum(), image)[0], atol=1e-3, rtol=0)
