import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import learnfbp as lf
from learnfbp.data import Ellipse, Phantom
from learnfbp.scans.mismatch import Conditions, RowGeometry, coarsened, fit_coefficient, mismatch
from learnfbp.scans.noise import median, noise_variance

pytestmark = pytest.mark.quick

CELLS, AXIS = 128, 65.2
BLOBS = Phantom([Ellipse(1, (40, 25), (8, -5), 0.3, 3), Ellipse(2, (12, 9), (-20, 25), 1.0, 3)])
ANGLES = {
    "half": np.arange(180) * np.pi / 180,
    "full, with both ends": np.linspace(0, 2 * np.pi, 241),
    "two turns backwards": 1 - np.arange(400) * np.pi / 100,
    "a wedge is missing": np.radians(np.arange(-60.0, 61)),
    "golden": np.arange(300) * 2.399963,
}


def views(angles, pitch=0.0, phantom=BLOBS, cells=CELLS, axis=AXIS):
    if pitch:
        geometry = lf.FanGeometry(8, angles, cells, 1 / pitch, 1 / pitch, 1.0, 1.0, axis)
    else:
        geometry = lf.ParallelGeometry(8, angles, cells, 1.0, axis=axis)
    return phantom.sinogram(geometry).numpy()[None]


def share(sinograms, setup, **options):
    found = mismatch(sinograms, Conditions(setup, sinograms.shape[-1], **options))
    return found.power.sum() / found.signal.sum()


@pytest.mark.parametrize("pitch", [0, 0.004])
@pytest.mark.parametrize("name", ANGLES)
def test_an_object_has_no_mismatch_and_a_wrong_axis_has(name, pitch):
    sinograms, setup = views(ANGLES[name], pitch), RowGeometry(ANGLES[name], AXIS, pitch)
    right = share(sinograms, setup)
    assert right < 1e-9
    assert share(sinograms, setup._replace(axis=AXIS + 1)) > 100 * right


@pytest.mark.parametrize("degrees", [360, 225])
def test_a_fan_tells_its_direction(degrees):
    angles = np.radians(np.arange(degrees))
    assert share(views(angles, 0.004), RowGeometry(-angles, AXIS, 0.004)) > 1e-6


def test_a_wide_object_is_judged_under_a_taper():
    sinograms, setup = (
        views(ANGLES["half"], phantom=BLOBS.scaled(1, 3)),
        RowGeometry(ANGLES["half"], AXIS, is_wide=True),
    )
    assert share(sinograms, setup) < 1e-4 * share(sinograms, setup._replace(is_wide=False))
    assert share(sinograms, setup) < 1e-2 * share(sinograms, setup._replace(axis=AXIS + 1))


@pytest.mark.parametrize("name", ANGLES)
@pytest.mark.parametrize("blur", [0, 0.6])
def test_noise_explains_its_own_mismatch(name, blur):
    noise = np.random.default_rng(0).normal(0, 0.5, (3, len(ANGLES[name]), CELLS))
    noisy = views(ANGLES[name]) + scipy.ndimage.gaussian_filter(noise, (0, 0, blur))
    found = mismatch(noisy, Conditions(RowGeometry(ANGLES[name], AXIS), CELLS))
    assert found.power[:16].mean() == pytest.approx(0.25, rel=0.1)
    assert 0.6 * 0.25 < found.noise < (1.2 * 0.25 if name != "golden" else np.inf)


def test_stripes_count_unless_they_are_ignored():
    setup = RowGeometry(ANGLES["full, with both ends"], AXIS)
    striped = views(setup.angles) + np.random.default_rng(0).normal(size=CELLS)
    assert share(striped, setup) > 1e-4 and share(striped, setup, ignores_still=True) < 1e-9
    assert noise_variance(striped) == pytest.approx(noise_variance(views(setup.angles)), rel=0.05)


@given(seed=st.integers(0, 2**32), pitch=st.sampled_from([0, 0.01]), is_wide=st.booleans(), count=st.integers(2, 60))
def test_spreading_is_the_transpose(seed, pitch, is_wide, count):
    random = np.random.default_rng(seed)
    conditions = Conditions(
        RowGeometry(np.sort(random.uniform(0, 7, count)), random.uniform(0, 39), pitch, is_wide), 40
    )
    sinograms = random.normal(size=(2, count, 40))
    moments = random.normal(size=conditions.moments(sinograms).shape)
    back = conditions.spread(conditions.unexplained(moments))
    assert np.vdot(conditions.violation(sinograms), moments) == pytest.approx(np.vdot(sinograms, back), abs=1e-3)


def test_a_large_detector_is_binned_about_its_axis():
    fine = views(ANGLES["half"], 0.0004, BLOBS.scaled(1, 10), 1301, 640.3)
    coarse, setup, width = coarsened(fine, RowGeometry(ANGLES["half"], 640.3, 0.0004))
    assert (coarse.shape[-1], width) == (433, 3) and share(coarse, setup) < 1e-9


def test_support_finds_the_share_of_a_change_and_its_error():
    conditions, shares = Conditions(RowGeometry(ANGLES["half"], AXIS), CELLS), []
    random = np.random.default_rng(0)
    fault = 0.05 * random.normal(size=(1, 180, CELLS))
    for _ in range(40):
        violation = conditions.violation(views(ANGLES["half"]) + 0.7 * fault + random.normal(size=fault.shape))
        shares.append(fit_coefficient(violation, conditions.violation(-fault), conditions.free))
    values, errors = np.transpose(shares)
    assert values.mean() == pytest.approx(0.7, abs=0.1) and values.std() == pytest.approx(errors.mean(), rel=0.3)


@given(
    hnp.arrays(np.float32, hnp.array_shapes(max_dims=3), elements=st.floats(-1e6, 1e6, width=32) | st.just(np.nan)),
    st.data(),
)
def test_the_fast_median_is_numpys(values, data):
    axis = data.draw(st.none() | st.integers(0, values.ndim - 1))
    np.testing.assert_array_equal(median(values, axis), np.median(values, axis), strict=True)
