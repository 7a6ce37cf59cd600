"""A stage that stands still, and shadows that only seem to."""

import numpy as np
import pytest

import learnfbp as lf
from learnfbp.data import Ellipse, Phantom, Rectangle
from learnfbp.scans.alignment.stalls import stalled_views


def stalls_in(phantom, degrees, cells, random, stated=None):
    """Each cell is the mean of four rays."""
    geometry = lf.ParallelGeometry(4 * cells, np.radians(degrees), 4 * cells, axis=2 * cells + random.uniform(-8, 8))
    lines = phantom.sinogram(geometry).numpy().reshape(-1, cells, 4).mean(-1)
    noisy = 2 * lines / lines.max() + random.normal(0, 0.01, (3, *lines.shape))
    angles = np.radians(degrees if stated is None else stated)
    return np.flatnonzero(stalled_views(noisy.astype(np.float32), angles)).tolist()


@pytest.mark.parametrize("is_aligned", [True, False])
def test_a_box_that_is_seen_along_its_faces_is_no_stall(is_aligned):
    for seed in range(30):
        random = np.random.default_rng(seed)
        turn, cells = 0 if is_aligned else random.uniform(0, np.pi), int(random.integers(128, 300))
        box = Phantom([Rectangle(1, tuple(random.uniform(0.05, 0.25, 2)), (0, 0), turn)])
        degrees = np.linspace(0, 360, int(random.integers(300, 900)), endpoint=False)
        assert stalls_in(box, degrees, cells, random) == [], seed


@pytest.mark.parametrize("first", [1, 40, 116])
@pytest.mark.parametrize("catches_up", [True, False])
def test_a_stall_is_found_at_either_end_and_between(first, catches_up):
    stated, steps = np.arange(120) * 1.5, np.arange(120)
    steps[first:] = np.where(steps[first:] < first + 4, first - 1, steps[first:] - (0 if catches_up else 4))
    pins = Phantom([Ellipse(1, (0.08, 0.08), centre) for centre in ((0.3, 0), (0, 0.25), (-0.2, -0.2))])
    found = stalls_in(pins, 1.5 * steps, 128, np.random.default_rng(first), stated)
    assert found == list(range(first, first + 4))
