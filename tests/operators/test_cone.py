import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.operators import portable_call

CONE = lf.ConeGeometry(64, 150, 72, 56, 160.0, 320.0, 1.0, 2.0, axis=36.8, middle_row=30.2)


@st.composite
def cones(draw):
    angles = draw(st.lists(st.floats(-7, 7) | st.sampled_from([0, np.pi / 4, np.pi / 2]), min_size=1, max_size=19))
    counts = [draw(st.integers(1, most)) for most in (13, 25, 45, 45)]
    spacings = [draw(st.sampled_from([0.5, 1.3, 2.0, 2.2])) for _ in range(2)]
    size, cells, rows, slices = counts
    places = {
        "axis": draw(st.floats(-3, 25)),
        "middle_row": draw(st.floats(-3, 45)),
        "roll": draw(st.sampled_from([0, 0.2])),
    }
    return lf.ConeGeometry(
        size, angles, cells, rows, 60, 120, 1.0, spacings[0], slices=slices, row_spacing=spacings[1], **places
    )


@settings(max_examples=40)
@given(cones())
def test_the_transpose_is_exact_and_all_paths_agree(cone):
    volume, data = (torch.rand(2, *shape, dtype=torch.float64) for shape in (cone.image_shape, cone.sinogram_shape))
    radon, back = lf.Radon(cone), lf.BackProjection(cone)
    assert float((radon(volume) * data).sum()) == pytest.approx(
        float((volume * back(data)).sum()), rel=1e-12, abs=1e-13
    )
    for module, source in ((radon, volume), (back, data)):
        expected = portable_call(module, source)
        torch.testing.assert_close(module(source), expected, atol=1e-9, rtol=0)
        assert (module(source.float()) - expected).norm() <= 1e-4 * expected.norm() + 1e-3


def test_a_tall_volume_goes_through_in_slabs():
    cone = lf.ConeGeometry(5, 7, 9, 600, 400.0, 800.0, 1.0, 2.0, slices=700)
    for module, shape in ((lf.Radon(cone), cone.image_shape), (lf.BackProjection(cone), cone.sinogram_shape)):
        source = torch.rand(1, *shape, dtype=torch.float64)
        expected = portable_call(module, source)
        torch.testing.assert_close(module(source), expected)
        assert (module(source.float()) - expected).abs().max() < 1e-3 * expected.max()


@pytest.mark.parametrize("row_spacing", [1.6, 1.9, 2.0, 2.3])
def test_fdk_in_float32_is_that_in_float64_where_a_slice_is_about_a_row(row_spacing):
    cone = lf.ConeGeometry(12, 9, 20, 100, 60.0, 120.0, 1.0, 2.0, slices=90, row_spacing=row_spacing)
    data = torch.rand(cone.sinogram_shape, dtype=torch.float64)
    expected = lf.FBP(cone)(data)
    assert (lf.FBP(cone)(data.float()) - expected).abs().max() < 1e-4 * expected.abs().max()


def test_one_row_in_the_plane_of_the_source_is_the_fan():
    cone = CONE.replace(rows=1, slices=1, middle_row=0.0)
    image, sinogram = torch.rand(64, 64), torch.rand(150, 72)
    for kind, source in ((lf.Radon, image), (lf.BackProjection, sinogram), (lf.FBP, sinogram)):
        torch.testing.assert_close(kind(cone)(source[None])[0], kind(cone.plane)(source), atol=1e-3, rtol=1e-5)


@pytest.mark.parametrize("changes", [{}, {"roll": -0.15}, {"row_spacing": 1.5, "roll": 0.1, "slices": 60}])
def test_projections_are_the_integrals_through_balls(balls, changes):
    cone = CONE.replace(**changes)
    exact, found = balls.integrals(cone), lf.Radon(cone)(balls.volume(cone))
    assert (found - exact).norm() < 0.025 * exact.norm()  # Voxels give the balls steps.
    assert float(found[30].sum() / exact[30].sum()) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"roll": 0.1},
        {"angles": np.radians(np.arange(0, 216, 1.5))},
        {"axis": 58.3},
        {"pixel_size": 2.5, "image_size": 24},
    ],
    ids=["full", "rolled", "short", "offset", "coarse"],
)
@pytest.mark.filterwarnings("error")
def test_fdk_gives_the_balls_back(balls, changes):
    cone = CONE.replace(**changes)
    volume, truth = lf.FBP(cone)(balls.integrals(cone)), balls.volume(cone)
    assert (volume - truth).norm() < 0.15 * truth.norm()
    middle = int(np.abs(cone.slice_positions()).argmin())
    is_flat = -torch.nn.functional.max_pool2d(-1.0 * (truth == 1), 5, 1, 2)[middle] > 0
    assert float(volume[middle][is_flat].mean()) == pytest.approx(1, abs=0.005)


def test_padding_takes_the_rim_off_a_wide_rod():
    cone = lf.ConeGeometry(32, 90, 32, 8, 160.0, 320.0, 1.0, 2.0)
    data = torch.from_numpy(2 * np.sqrt(24**2 - cone.lines()[1] ** 2)).float().expand(cone.sinogram_shape)
    plain, padded = (lf.FBP(cone, pad_edges=pads)(data)[4, 16] for pads in (False, True))
    assert (padded - 1)[2:-2].abs().max() < 0.15 < 1 < (plain - 1).abs().max()


def test_auto_across_the_rows_beats_auto_on_each_and_any_window(balls):
    truth, data = balls.volume(CONE), balls.integrals(CONE) + 4 * torch.randn(CONE.sinogram_shape)
    across, each, *windows = (
        float((fbp(data) - truth).square().mean())
        for fbp in (
            lf.FBP(CONE, "auto", across_slices=True),
            *(lf.FBP(CONE, name) for name in ("auto", "hann", "hann:0.5")),
        )
    )
    assert across < 0.85 * each and each < min(windows)


def test_models_on_a_cone_are_saved_and_the_rest_say_that_they_take_none(tmp_path):
    cone = lf.ConeGeometry(8, 16, 20, 5, 3.0, 6.0, roll=0.1, middle_row=1.5)
    data = torch.rand(2, *cone.sinogram_shape)
    for model in (lf.FBP(cone, "hann", learnable=True, across_slices=True), lf.FilterBank(cone, 3, 4, layers=2)):
        model.save(tmp_path / "cone.npz")
        opened = lf.load(tmp_path / "cone.npz")
        assert opened.geometry == cone
        torch.testing.assert_close(opened(data), model(data))
    torch.testing.assert_close(model(data), lf.FBP(cone)(data), atol=1e-4, rtol=0)
    for refused in (
        lambda: lf.Spectral(cone),
        lambda: lf.FBP(cone, interpolation="fourier"),
        lambda: lf.FBP(cone, "sirt-fbp"),
        lambda: lf.data.shepp_logan().sinogram(cone),
        lambda: lf.data.DataModule(lf.data.Ellipses(), cone, lf.data.GaussianNoise(0.1)),
        lambda: lf.export.export_filter(lf.FBP(cone), "astra", tmp_path / "x.npy"),
    ):
        with pytest.raises(lf.InputError, match="cone"):
            refused()


@pytest.mark.parametrize(
    ("changes", "words"), [({"roll": 4}, "radians"), ({"row_spacing": 50.0}, "one unit"), ({"rows": 0}, "rows")]
)
def test_impossible_cones_are_refused(changes, words):
    with pytest.raises(lf.InputError, match=words):
        CONE.replace(**changes)
