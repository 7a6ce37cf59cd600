"""The results of Rieder and Schneck."""

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import smooth_ellipses, two_rectangles

GRID = lf.ParallelGeometry(101, 1, pixel_size=0.02)


def sampling(q, p, grid=GRID):
    return grid.replace(angles=p, detectors=2 * q + 1, detector_spacing=1 / q, axis=q)


@pytest.mark.parametrize(
    ("order", "steps", "rule", "options"),
    [
        (1.5, (25, 50, 100), lambda q: (q, 3 * q), {"interpolation": "nearest"}),
        (2.0, (25, 50, 100), lambda q: (q, 3 * q), {}),
        (2.5, (50, 100, 200), lambda q: (q, 3 * q), {"filter": "modified-shepp-logan"}),
        (2.5, range(10, 71, 10), lambda p: (int(p ** (5 / 3)), p), {"interpolation": "nearest"}),
        (
            1.5,
            (25, 50, 100),
            lambda q: (q, int(3 * q**0.6)),
            {"interpolation": "nearest", "angular_interpolation": True},
        ),
    ],
)
def test_orders_of_convergence(order, steps, rule, options):
    phantom, disc, errors = smooth_ellipses(), torch.from_numpy(np.hypot(*GRID.pixel_positions()) <= 1), []
    for step in steps:
        geometry = sampling(*rule(step))
        image = lf.FBP(geometry, **{"filter": "shepp-logan"} | options)(phantom.sinogram(geometry, torch.float64))
        errors.append(metrics.relative_l2_error(image, phantom.image(GRID), disc))
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.2)


def direct_mfba(geometry, sinogram, interpolation):
    """Sum g_k(theta_j) I(s_k, theta_j, x) of section 4.2, with 2000 nodes for each integral."""
    (views, cells), h, (x, y) = sinogram.shape, geometry.detector_spacing, geometry.pixel_positions()
    kernel = 2 / (np.pi * h) ** 2 / (1 - 4 * np.arange(-2 * cells, 2 * cells + 1) ** 2)
    image, step = 0, np.pi / views
    for angle, view in zip(geometry.angles, sinogram.numpy(), strict=True):
        filtered, shifts = h * np.convolve(view, kernel), ((np.arange(2000) + 0.5) / 1000 - 1)[:, None, None]
        place = (x * np.cos(angle + shifts * step) + y * np.sin(angle + shifts * step)) / h + geometry.axis + 2 * cells
        values = (
            filtered[np.round(place).astype(int)]
            if interpolation == "nearest"
            else np.interp(place, np.arange(len(filtered)), filtered)
        )
        image += (values * (1 - np.abs(shifts))).sum(0) * step / 1000
    return torch.from_numpy(image)


@pytest.mark.parametrize("interpolation", ["nearest", "linear"])
@pytest.mark.parametrize("phantom", [smooth_ellipses(), two_rectangles()])
@pytest.mark.parametrize(("p", "shift", "dtype"), [(60, 0, torch.float32), (17, 0.3, torch.float64)])
def test_mfba_equals_the_papers_integrals(interpolation, phantom, p, shift, dtype):
    geometry = sampling(20, p, GRID.replace(image_size=21, pixel_size=0.097)).replace(axis=20 + shift)
    sinogram = phantom.sinogram(geometry, dtype)
    mfba, fba = (
        lf.FBP(geometry, "shepp-logan", interpolation, angular_interpolation=on)(sinogram) for on in (True, False)
    )
    expected = direct_mfba(geometry, sinogram, interpolation)
    assert metrics.relative_l2_error(mfba, expected) < 1e-3 < metrics.relative_l2_error(fba, expected)
    assert mfba[10, 10] == pytest.approx(float(fba[10, 10]), abs=1e-5)


def test_mfba_takes_views_in_any_order_and_on_the_full_circle():
    half, phantom = sampling(20, 30), two_rectangles()
    full = half.replace(angles=np.random.default_rng(0).permutation(60) * np.pi / 30)
    images = [lf.FBP(one, angular_interpolation=True)(phantom.sinogram(one, torch.float64)) for one in (half, full)]
    torch.testing.assert_close(*images, atol=1e-6, rtol=0)
