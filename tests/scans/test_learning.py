from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import torch

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging import streaming
from learnfbp.training import loop_tuning, selection, self_supervised


@pytest.fixture
def the_bank_wins(brief_learning, monkeypatch):
    monkeypatch.setattr(selection, "_error", lambda checked: 0.0)
    monkeypatch.setattr(loop_tuning, "STEPS", 0)


def test_the_next_scan_of_a_series_uses_the_saved_bank(cli, scanner, brief_learning):
    scanner.beam = scanner.beam / 100
    first = scanner.exchange(name="first.h5")
    second = scanner.exchange(scanner.counts(scanner.lines(axis=45.6)), name="second.h5")
    words = ("--filter", "learn", "--slice-by-slice", "--save-filter", "bank.npz", "--report")
    said = cli("reconstruct", first, "-o", "first.npy", *words)
    assert "Learned a bank" in said and "Learned against auto" in Path("first.html").read_text()
    cli("reconstruct", second, "-o", "learned.npy", "--filter", "bank.npz")
    cli("reconstruct", second, "-o", "auto.npy", "--slice-by-slice")
    truth = scanner.phantom.image(scanner.geometry(scanner.half), 3).numpy()
    learned, auto = (np.square(np.load(f"{name}.npy") - truth).mean() for name in ("learned", "auto"))
    assert learned < 0.8 * auto
    cli("reconstruct", first, "-o", "x.npy", "--filter", "learn", "--seed", -1, fails="--seed")


def test_slices_of_air_stay_air_and_raise_no_alarm(cli, scanner, the_bank_wins, monkeypatch):
    monkeypatch.setattr(streaming, "_MOST_SLICES", 1)
    # After so brief a training, the seed would decide whether the bank is kept. Here it is kept, and wins.
    monkeypatch.setattr(self_supervised, "is_clear_gain", lambda *_: True)
    scanner.beam, lines = scanner.beam / 100, scanner.lines()
    lines[:, :2] = 0
    said = cli("reconstruct", scanner.exchange(scanner.counts(lines)), "-o", "out.npy", "--filter", "learn")
    images = np.load("out.npy")
    assert "Learned a bank" in said and "warning" not in said.lower()
    assert abs(images[0].mean()) < 0.01 * images[4].max()


@pytest.fixture
def foam(scanner):
    """A noisy scan of a volume that changes along its height, and its truth."""
    geometry, scanner.rows = scanner.geometry(scanner.half), 12
    field = scipy.ndimage.gaussian_filter(scanner.random.normal(size=(scanner.rows, *geometry.image_shape)), 3)
    truth = torch.tensor(0.03 * (field > 0) * (np.hypot(*geometry.pixel_positions()) < 40)).float()
    scanner.beam = np.full((scanner.rows, scanner.cells), 300.0)
    return scanner.exchange(scanner.counts(lf.Radon(geometry)(truth).numpy().transpose(1, 0, 2))), truth


@pytest.mark.slow
def test_a_bank_on_a_volume_beats_auto_across_and_has_a_strength(cli, foam, the_bank_wins):
    path, truth = foam
    auto, full = Reconstruction(read_scan(path)).images(), Reconstruction(read_scan(path), "learn")
    learned = full.images()
    assert (learned - truth).square().mean() < 0.9 * (auto - truth).square().mean()
    torch.testing.assert_close(full.model(full.sinograms()), learned, atol=1e-6, rtol=0)

    words = ("--filter", "learn:0.25", "--save-filter", "bank.npz", "--report")
    assert "sees 5 slices" in cli("reconstruct", path, "-o", "weak.npy", *words)
    np.testing.assert_allclose(np.load("weak.npy"), torch.lerp(auto, learned, 0.25), atol=1e-5)
    cli("reconstruct", path, "-o", "again.npy", "--filter", "bank.npz", "--slices", "10:12")
    np.testing.assert_allclose(np.load("again.npy"), np.load("weak.npy")[10:], atol=1e-6)
    assert torch.equal(Reconstruction(read_scan(path), "learn:0").images(), auto)
    with pytest.warns(lf.LearnFBPWarning, match="single slice gets auto"):
        single = lf.load("bank.npz")(full.sinograms()[3])
    torch.testing.assert_close(single, lf.FBP(full.geometry, "auto")(full.sinograms()[3]))
    for wrong in ("learn:2", "learn:", "learn:much"):
        cli("reconstruct", path, "-o", "x.npy", "--filter", wrong, fails="from 0 to 1")


@pytest.mark.slow
def test_learn_takes_the_loop_where_that_is_better(foam, brief_learning):
    path, truth = foam
    plans = {name: Reconstruction(read_scan(path), name) for name in ("auto", "loop", "learn", "learn:0.5")}
    images = {name: plan.images() for name, plan in plans.items()}
    errors = {name: float((image - truth).square().mean()) for name, image in images.items()}
    assert "was better, and is used" in "".join(plans["learn"].notes)
    assert errors["learn"] < 1.05 * errors["loop"] < errors["auto"]
    change = images["learn"] - images["auto"]
    assert (images["learn:0.5"] - images["auto"] - change / 2).norm() < 0.1 * change.norm()


def test_learn_does_not_hold_it_against_the_loop_that_it_undoes_a_blur(tmp_path, brief_learning):
    geometry = lf.ParallelGeometry(128, 200, 128, 1.0)
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(256, 256)), 4)
    fine = geometry.replace(image_size=256, pixel_size=0.5)
    foam = 0.03 * torch.tensor((field > 0) * (np.hypot(*fine.pixel_positions()) < 55), dtype=torch.float32)
    np.save(tmp_path / "scan.npy", lf.data.PoissonNoise(2000).varied(lf.Radon(fine)(foam), 0, 1.0, 0.8).float())
    scan = read_scan(tmp_path / "scan.npy", values="line-integrals", transpose=False, angles=geometry.angles)
    truth = torch.nn.functional.avg_pool2d(foam[None], 2)
    plans = (Reconstruction(scan, name, axis=63.5, size=128, skip="all") for name in ("loop", "learn"))
    loop, learn = (float((plan.images() - truth).square().mean()) for plan in plans)
    assert learn < 1.05 * loop
