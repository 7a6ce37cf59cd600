from pathlib import Path

import numpy as np


def test_the_next_scan_of_a_series_uses_the_saved_bank(cli, scanner, brief_learning):
    scanner.beam = scanner.beam / 100
    first = scanner.exchange(name="first.h5")
    second = scanner.exchange(scanner.counts(scanner.lines(axis=45.6)), name="second.h5")
    said = cli("reconstruct", first, "-o", "first.npy", "--filter", "learn", "--save-filter", "bank.npz", "--report")
    assert "Learned a bank" in said and "Learned against auto" in Path("first.html").read_text()
    cli("reconstruct", second, "-o", "learned.npy", "--filter", "bank.npz")
    cli("reconstruct", second, "-o", "auto.npy")
    truth = scanner.phantom.image(scanner.geometry(scanner.half), 3).numpy()
    learned, auto = (np.square(np.load(f"{name}.npy") - truth).mean() for name in ("learned", "auto"))
    assert learned < 0.8 * auto
    cli("reconstruct", first, "-o", "x.npy", "--filter", "learn", "--seed", -1, fails="--seed")
