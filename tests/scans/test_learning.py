from pathlib import Path

import numpy as np

from learnfbp.scans.imaging import streaming


def test_the_next_scan_of_a_series_uses_the_saved_bank(cli, scanner, brief_learning):
    scanner.beam = scanner.beam / 100
    first = scanner.exchange(name="first.h5")
    second = scanner.exchange(scanner.counts(scanner.lines(axis=45.6)), name="second.h5")
    said = cli("reconstruct", first, "-o", "first.npy", "--filter", "learn", "--save-filter", "bank.npz", "--report")
    assert "Learned a bank" in said and "Learned against auto" in Path("first.html").read_text()
    cli("reconstruct", second, "-o", "learned.npy", "--filter", "bank.npz")
    cli("reconstruct", second, "-o", "auto.npy", "--slice-by-slice")
    truth = scanner.phantom.image(scanner.geometry(scanner.half), 3).numpy()
    learned, auto = (np.square(np.load(f"{name}.npy") - truth).mean() for name in ("learned", "auto"))
    assert learned < 0.8 * auto
    cli("reconstruct", first, "-o", "x.npy", "--filter", "learn", "--seed", -1, fails="--seed")


def test_slices_of_air_stay_air_and_raise_no_alarm(cli, scanner, brief_learning, monkeypatch):
    monkeypatch.setattr(streaming, "_MOST_SLICES", 1)
    scanner.beam, lines = scanner.beam / 100, scanner.lines()
    lines[:, :2] = 0
    said = cli("reconstruct", scanner.exchange(scanner.counts(lines)), "-o", "out.npy", "--filter", "learn")
    images = np.load("out.npy")
    assert "Learned a bank" in said and "warning" not in said.lower()
    assert abs(images[0].mean()) < 0.01 * images[4].max()
