"""A network on values beyond those of its training."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.cli import configured_fitter
from learnfbp.export.program import traced
from learnfbp.models import Network

GEOMETRY = lf.ParallelGeometry(16, 16)
NOISE = 0.005
STORED = Path(__file__).parents[1] / "files"


class Clipped(torch.nn.Module):
    """Knows that images end at 2, and has a bias. It is right only for values of about 1."""

    def __init__(self, geometry):
        super().__init__()
        self.fbp, self.bias = lf.FBP(geometry, "hann"), torch.nn.Parameter(torch.tensor(0.01))

    def forward(self, sinogram):
        return self.fbp(sinogram).clamp(max=2) + self.bias


class ClippedAcross(Clipped):
    reach = 1

    def forward(self, sinogram):
        images = super().forward(sinogram)
        padded = torch.cat([images[:, :1], images, images[:, -1:]], dim=1)
        return (padded[:, :-2] + images + padded[:, 2:]) / 3


def scans(values, seed=0, geometry=GEOMETRY):
    """Squares of these values, with noise. A value of zero gives air."""
    images = torch.zeros(len(values), *geometry.image_shape)
    images.movedim(0, -1)[..., 4:12, 4:12, :] = torch.tensor(values, dtype=torch.float32)
    clean = lf.Radon(geometry)(images)
    return clean + NOISE * torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))


def trained(maker=Clipped, geometry=GEOMETRY, **options):
    """As in a loop of the user's own. A third of the slices are air."""
    network = Network(maker, geometry, **options)
    network(scans([0, 0, 0.7, 0.8, 0.9, 1.0], 1, geometry))
    return network.requires_grad_(False).eval()


@pytest.mark.parametrize("unit", [1e-6, 0.01, 0.2, 5, 1000])
def test_a_scan_in_another_unit_gives_the_same_image_in_that_unit(unit):
    network, scan = trained(), scans([0.9, 0])
    expected = lf.FBP(GEOMETRY, "hann")(scan)
    assert (network.module(unit * scan) / unit - expected).abs().max() > 0.04
    assert (network(unit * scan) / unit - expected).abs().max() < 0.015


def test_scans_like_the_training_are_untouched_also_if_faint_or_empty():
    network, scan = trained(), scans([1.1, 0.6, 0.2, 0])
    assert torch.equal(network(scan), network.module(scan))
    assert network(torch.zeros(GEOMETRY.sinogram_shape)).abs().max() < 1e-9


def test_a_network_that_saw_no_noise_takes_a_noisy_volume_with_air():
    network = Network(Clipped, GEOMETRY)
    network(scans([0.9]) - scans([0]))
    scan = scans([0.9, 0])
    assert (network.eval()(0.01 * scan) / 0.01 - lf.FBP(GEOMETRY, "hann")(scan)).abs().max() < 0.015


def test_a_slice_does_not_depend_on_its_batch():
    network, scan = trained(), scans([0.9, 0.9, 0.9, 0]) * torch.tensor([1, 0.01, 1000, 0.01])[:, None, None]
    for one, together in zip(scan, network(scan), strict=True):
        torch.testing.assert_close(network(one), together, atol=1e-5 * float(together.abs().max()), rtol=0)


def test_a_volume_is_streamed_as_it_is_made_whole():
    network, volume = trained(ClippedAcross, across_slices=True), 0.01 * scans([0, 0, 0, 0.3, 0.9, 30, 0.9, 0.9])
    whole, stages = network(volume), network.stages()
    streamed = [stages.band_images(dict(enumerate(volume)), range(row, row + 1), stages.plan) for row in range(8)]
    torch.testing.assert_close(torch.cat(streamed)[:, 0], whole, atol=1e-6, rtol=1e-4)
    unbiased = network.module(volume[None])[0] - 0.01
    assert (whole - unbiased)[[0, 1, 2, 3, 7]].abs().max() < 0.01 * 0.03


def test_a_cone_is_scaled_as_a_whole():
    cone = lf.ConeGeometry(16, 16, slices=4, source_axis=3.0, source_detector=6.0)
    network, scan = trained(geometry=cone), scans([0.9], geometry=cone)
    assert (network(0.01 * scan) / 0.01 - lf.FBP(cone, "hann")(scan)).abs().max() < 0.015


@pytest.mark.parametrize("across", [False, True])
def test_an_exported_program_scales_too(across):
    network, scan = trained(ClippedAcross if across else Clipped, across_slices=across), scans([0.9, 0.9, 0.9])
    scan = scan.expand(2, -1, -1, -1) if across else scan
    assert (traced(network).module()(0.01 * scan) / 0.01 - network(scan)).abs().max() < 0.005


def test_train_records_the_range_for_reconstruct(cli):
    words = ["geometry.image_size=16", "geometry.angles=16", "data.train_size=16", "data.validation_size=2"]
    words += ["data.test_size=2", "compare=[]", "logger=none", "model=unet", "model.levels=1", "fit.steps=20"]
    cli("train", *words, "fit.learning_rate=0.01", "output_dir=run")
    scan = configured_fitter(words).data.batch("test", [0, 1]).noisy
    network = lf.load("run/filter.npz")
    expected = network.module(scan)
    assert (network.module(0.001 * scan) / 0.001 - expected).norm() > expected.norm()

    np.save("scan.npy", 0.001 * scan.numpy())
    known = ["--values", "line-integrals", "--layout", "sinograms", "--skip", "all"]
    cli("reconstruct", "scan.npy", "-o", "out.npy", "--filter", "run/filter.npz", *known)
    assert (torch.from_numpy(np.load("out.npy")) / 0.001 - expected).norm() < 0.05 * expected.norm()


def test_the_file_of_format_version_6_still_opens_and_is_written_alike(tmp_path):
    expected = np.load(STORED / "v6-images.npz")
    lf.load(STORED / "v6-module.npz").save(tmp_path / "again.npz")
    assert json.loads(str(np.load(tmp_path / "again.npz")["metadata"]))["format_version"] == 6
    images = lf.load(tmp_path / "again.npz")(torch.from_numpy(expected["sinogram"]))
    for image, stored in zip(images, expected["module"], strict=True):  # One is in the range, and one far below.
        np.testing.assert_allclose(image, stored, atol=1e-3 * np.abs(stored).max())
