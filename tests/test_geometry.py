import math
import subprocess
import sys
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from learnfbp import InputError, LearnFBPWarning, ParallelGeometry

pytestmark = pytest.mark.quick


@given(st.lists(st.floats(-10, 10), min_size=1, max_size=30), st.floats(-5, 20))
def test_repr_evaluates_back(angles, axis):
    geometry = ParallelGeometry(9, angles, 11, 0.3, 0.2, axis)
    assert eval(repr(geometry)) == geometry
    assert hash(geometry.replace()) == hash(geometry)


@given(st.integers(3, 50), st.integers(1, 3), st.floats(-7, 7))
def test_even_views_share_the_half_circle_over_any_number_of_turns(count, turns, start):
    weights = ParallelGeometry(4, start + np.arange(count * turns) * np.pi / count).view_weights()
    assert weights.sum() == pytest.approx(np.pi)
    assert weights.reshape(turns, count).sum(0) == pytest.approx(np.pi / count)


def test_uneven_views_are_weighted_by_their_neighbours():
    weights = ParallelGeometry(4, np.radians([0, 30, 90, 30])).view_weights()
    assert np.degrees(weights) == pytest.approx([60, 22.5, 75, 22.5])


def test_a_missing_wedge_goes_to_no_view():
    assert np.degrees(ParallelGeometry(4, np.radians(np.arange(120))).view_weights()) == pytest.approx(1)


@pytest.mark.parametrize(
    "change",
    [
        {"image_size": 0},
        {"image_size": 10**6},
        {"image_size": 2.5},
        {"angles": []},
        {"angles": "many"},
        {"angles": [math.nan]},
        {"angles": 10**9},
        {"pixel_size": -1},
        {"detectors": True},
        {"axis": math.inf},
    ],
)
def test_bad_arguments_are_named(change):
    with pytest.raises(InputError, match=next(iter(change))):
        ParallelGeometry(**{"image_size": 8, "angles": 8} | change)


def test_the_core_loads_no_heavy_package():
    code = "import sys, learnfbp as lf; assert 'torch' not in sys.modules; lf.FBP, lf.load; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout.split()
    assert "numba" in loaded
    assert not {"lightning", "hydra", "torchvision", "matplotlib"} & set(loaded)


def test_a_spacing_without_its_pixel_size_gets_a_warning():
    with pytest.warns(LearnFBPWarning, match="pixel_size=1"):
        assert ParallelGeometry(512, 180, 512, detector_spacing=1.0).pixel_size == 1 / 512
    with warnings.catch_warnings(action="error"):
        ParallelGeometry(512, 180, 64, detector_spacing=1 / 45)
        ParallelGeometry(512, 180, 512, 1 / 512, 1.0)
