from pathlib import Path

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan

pytestmark = pytest.mark.quick


@pytest.fixture
def dim_scan(scanner):
    scanner.beam = np.full((20, scanner.cells), 400.0)
    scanner.rows = 20
    return scanner.exchange()


def test_a_stack_is_filtered_across_its_slices_unless_that_is_declined(cli, scanner, dim_scan):
    assert "slices high" in cli("reconstruct", dim_scan, "-o", "across.npy", "--report")
    assert "Across" not in cli("reconstruct", dim_scan, "-o", "alone.npy", "--slice-by-slice")
    plan = Reconstruction(read_scan(dim_scan))
    np.testing.assert_allclose(np.load("alone.npy"), lf.FBP(plan.geometry, "auto")(plan.sinograms()), atol=1e-6)
    truth = scanner.phantom.image(plan.geometry, 3).numpy()
    across, alone = (np.mean((np.load(name) - truth) ** 2, axis=(1, 2)) for name in ("across.npy", "alone.npy"))
    assert (across < 0.7 * alone).all()
    assert "A vertical cut" in Path("across.html").read_text()


def test_any_slices_are_those_of_the_whole_volume(dim_scan):
    plan = Reconstruction(read_scan(dim_scan))
    whole = lf.FBP(plan.geometry, "auto", across_slices=True)(plan.sinograms())
    for start, stop in ((19, 20), (0, 1), (7, 12)):
        torch.testing.assert_close(plan.images(start, stop), whole[start:stop], atol=1e-6, rtol=0)


def test_a_saved_window_across_streams_as_it_filters_the_whole(cli, dim_scan):
    plain = Reconstruction(read_scan(dim_scan))
    fbp = lf.FBP(plain.geometry, "hann", learnable=True, across_slices=True).requires_grad_(False)
    fbp.window *= torch.linspace(1, 0, 9)[:, None]
    fbp.save("across.npz")
    plan = Reconstruction(read_scan(dim_scan), "across.npz")
    whole = fbp(plan.sinograms())
    for start, stop in ((19, 20), (0, 2), (7, 12)):
        torch.testing.assert_close(plan.images(start, stop), whole[start:stop], atol=1e-6, rtol=0)
    cli("reconstruct", dim_scan, "-o", "x.npy", "--filter", "across.npz", "--slice-by-slice", fails="Leave out")
