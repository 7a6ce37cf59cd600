import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.filters import reach_across

SIZE, SLICES = 48, 24
PARALLEL = lf.ParallelGeometry(SIZE, 80, 52, 1.0)
FAN = lf.FanGeometry(SIZE, 160, 56, 150.0, 300.0, 1.0, 2.0)


def foam(seed=0, slices=SLICES, height=2.0):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(slices, SIZE, SIZE)), (height, 2, 2))
    inside = np.hypot(*PARALLEL.pixel_positions()) < 0.45 * SIZE
    return torch.tensor(scipy.ndimage.gaussian_filter(1.0 * (field > 0) * inside, (0, 0.5, 0.5))).float()


def scan(truth, level, geometry=PARALLEL, blur=0.0):
    noise = np.random.default_rng(1).normal(size=(len(truth), *geometry.sinogram_shape))
    noise = scipy.ndimage.gaussian_filter(noise, (blur, 0, blur))
    return lf.Radon(geometry)(truth) + level * torch.tensor(noise / noise.std()).float()


def across(sinograms, geometry=PARALLEL):
    return lf.FBP(geometry, "auto", across_slices=True)(sinograms)


def gain(truth, sinograms, geometry=PARALLEL):
    """The lead over `auto` on each slice alone, in dB."""
    alone, together = lf.FBP(geometry, "auto")(sinograms), across(sinograms, geometry)
    return float(10 * torch.log10((alone - truth).square().mean() / (together - truth).square().mean()))


@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
@pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
def test_it_beats_single_slices_and_any_gaussian_blur(geometry):
    truth = foam()
    sinograms = scan(truth, 3, geometry)
    # The Wiener filter in both frequencies, which needs the whole volume at once.
    waves = torch.from_numpy(scipy.fft.dct(sinograms.numpy(), axis=0, norm="ortho"))
    whole = scipy.fft.idct(lf.FBP(geometry, "auto")(waves).numpy(), axis=0, norm="ortho")
    assert (across(sinograms, geometry) - truth).square().mean() < 1.1 * np.mean((whole - truth.numpy()) ** 2)
    assert gain(truth, sinograms, geometry) > 0.4
    plain = lf.FBP(geometry)(sinograms).numpy()
    blurred = [scipy.ndimage.gaussian_filter(plain, width) for width in np.arange(0.4, 2, 0.1)]
    least = min(np.mean((image - truth.numpy()) ** 2) for image in blurred)
    assert (across(sinograms, geometry) - truth).square().mean() < least


@pytest.mark.parametrize(
    ("truth", "level", "blur"),
    [
        (foam(), 0, 0),
        (foam(), 2, 0.8),
        (foam(height=0), 2, 0),
        (foam()[:1] * (torch.arange(SLICES) % 5 == 0)[:, None, None], 1, 0),
        (foam() * (torch.arange(SLICES) > 11)[:, None, None], 1, 0),
    ],
    ids=["no noise", "scintillator", "unrelated", "plates", "air above"],
)
def test_it_does_not_lose(truth, level, blur):
    assert gain(truth, scan(truth, level, blur=blur)) > -0.1


def test_one_plate_does_not_spoil_the_faint_slices_around_it():
    truth = foam()[:1] * torch.where(torch.arange(SLICES) == 9, 1, 0.05)[:, None, None]
    sinograms, faint = scan(truth, 1), torch.arange(SLICES) != 9
    alone, mixed = lf.FBP(PARALLEL, "auto")(sinograms) - truth, across(sinograms) - truth
    assert mixed[faint].square().mean() < 0.7 * alone[faint].square().mean()


def test_every_slice_keeps_its_values_when_they_change_along_the_height():
    truth = foam() * torch.linspace(1, 3, SLICES)[:, None, None]
    torch.testing.assert_close(across(scan(truth, 2)).mean((1, 2)), truth.mean((1, 2)), rtol=0.03, atol=0)


@settings(max_examples=3, deadline=None)
@given(st.integers(0, 63))
def test_a_slice_depends_only_on_those_within_reach(number):
    sinograms = scan(foam(slices=64), 2)
    is_near = (torch.arange(64) - number).abs() <= reach_across(PARALLEL)
    changed = torch.where(is_near[:, None, None], sinograms, 3 * sinograms.flip(0))
    torch.testing.assert_close(across(changed)[number], across(sinograms)[number])


def test_volumes_in_a_batch_stay_apart_and_one_slice_gets_auto():
    first, second = scan(foam(0, 4), 2), scan(foam(1, 4), 1)
    torch.testing.assert_close(across(torch.stack([first, second])), torch.stack([across(first), across(second)]))
    torch.testing.assert_close(across(first[0]), lf.FBP(PARALLEL, "auto")(first[0]))


@pytest.mark.filterwarnings("error")
def test_empty_slices_and_any_unit_are_taken():
    sinograms = scan(foam(0, 6), 2)
    sinograms[:2] = 0
    images = across(sinograms)
    assert not images[:2].any()
    for unit in (1e-12, 1e12):
        torch.testing.assert_close(across(unit * sinograms) / unit, images, atol=1e-3, rtol=0)


def test_the_gradient_is_that_of_the_filter_that_was_found():
    sinograms = scan(foam(0, 6), 2).requires_grad_()
    value = (across(sinograms)[3] * foam(2, 1)[0]).sum()
    value.backward()
    assert sinograms.grad[2].abs().max() > 0
    assert float((sinograms.grad * sinograms.detach()).sum()) == pytest.approx(float(value.detach()), rel=1e-3)


def test_other_filters_are_refused():
    with pytest.raises(lf.InputError, match="auto"):
        lf.FBP(PARALLEL, "hann", across_slices=True)


def learnable(geometry=PARALLEL, **options):
    return lf.FBP(geometry, "hann", learnable=True, across_slices=True, **options)


@pytest.mark.parametrize(
    ("geometry", "options"),
    [(PARALLEL, {}), (PARALLEL, {"interpolation": "fourier", "pad_edges": True}), (FAN, {})],
    ids=["direct", "fourier", "fan"],
)
@pytest.mark.parametrize("slices", [3, 20])
def test_a_window_across_is_a_convolution_of_the_mirrored_volume(geometry, options, slices):
    fbp, sinograms = learnable(geometry, **options), scan(foam(0, slices), 1, geometry)
    single = lf.FBP(geometry, "hann", **options)(sinograms)
    torch.testing.assert_close(fbp(sinograms), single, atol=1e-4, rtol=0)
    kernel, rises = np.array([1, -2, 3, 5, 3, -2, 1]) / 9, np.linspace(0, 0.5, 9)[:, None]
    fbp.window.data *= torch.from_numpy(np.cos(2 * np.pi * rises * np.arange(-3, 4)) @ kernel)[:, None]
    expected = scipy.ndimage.convolve1d(single.numpy(), kernel, axis=0, mode="reflect")
    np.testing.assert_allclose(fbp(sinograms).detach(), expected, atol=1e-4)


def test_gradients_reach_the_window_across():
    fbp = learnable(lf.ParallelGeometry(8, 6)).double()
    sinograms = torch.rand(2, 5, *fbp.geometry.sinogram_shape, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda window, data: torch.func.functional_call(fbp, {"window": window}, data),
        (fbp.window, sinograms),
        fast_mode=True,
    )


def test_the_closed_form_over_the_plane_is_the_least_squares_fit_to_the_clean_views():
    geometry = lf.ParallelGeometry(SIZE, 400, 52, 1.0)
    pairs = [(scan(truth, 0, geometry), scan(truth, 3, geometry)) for truth in (foam(0, 12), foam(1, 17))]
    found = lf.filters.volume_filter(iter(pairs), geometry, over="plane").window.numpy()
    length, column, rows, wanted = 2 * (found.shape[1] - 1), found.shape[1] // 3, [], []
    for pair in pairs:
        clean, noisy = (np.fft.rfft(one.double().numpy(), length)[..., column] for one in pair)
        padded = np.pad(noisy, ((8, 8), (0, 0)), mode="symmetric")
        sums = [padded[8 + k : len(padded) - 8 + k] + padded[8 - k : len(padded) - 8 - k] for k in range(9)]
        rows.append(np.stack(sums, -1).reshape(-1, 9))
        wanted.append(clean.ravel())
    kernel = np.linalg.lstsq(np.concatenate(rows), np.concatenate(wanted))[0].real
    fitted = 2 * np.cos(np.pi * np.outer(np.arange(9), np.arange(9)) / 8) @ kernel
    assert np.ptp(fitted) > 0.4
    np.testing.assert_allclose(found[:, column], fitted, atol=0.04)


def test_a_window_across_is_saved_and_says_where_it_cannot_go(tmp_path):
    fbp, sinograms, path = learnable(), scan(foam(0, 5), 1), tmp_path / "across.npz"
    fbp.window.data *= torch.rand_like(fbp.window)
    fbp.save(path)
    for opened in (lf.load(path), lf.FBP(PARALLEL, path, across_slices=True)):
        torch.testing.assert_close(opened(sinograms), fbp(sinograms))
    with pytest.raises(lf.InputError, match="across_slices=True"):
        lf.FBP(PARALLEL, path)
    with pytest.raises(lf.InputError, match="per_angle"):
        learnable(per_angle=True)
    for target, name in (("astra", "x.npy"), ("torch", "x.pt2")):
        with pytest.raises(lf.InputError, match="across the slices"):
            lf.export.export_filter(lf.load(path), target, tmp_path / name)
    assert "x.npy" in lf.export.export_filter(lf.load(path), "kernel", tmp_path / "x.npy")


def test_noise_that_phase_retrieval_has_smoothed_is_seen_for_what_it_is():
    """Its correlation between the rows falls with the frequency along the cells, unlike that of a Gaussian blur."""
    truth = foam()
    noise = scipy.fft.dctn((scan(truth, 12) - scan(truth, 0)).numpy(), axes=(0, 2))
    squares = (np.arange(SLICES)[:, None, None] / SLICES) ** 2 + (np.arange(52) / 52) ** 2
    smoothed = scipy.fft.idctn(noise / (1 + np.pi**2 * squares), axes=(0, 2))
    assert gain(truth, scan(truth, 0) + torch.from_numpy(smoothed).float()) > 0.1
