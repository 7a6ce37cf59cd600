import numpy as np
import pytest

from learnfbp.data import Ellipse, Phantom, Rectangle

OBJECTS = {
    "pins": Phantom(Ellipse(0.04, (8, 8), (x, 0.3 * x)) for x in (-27, -9, 9, 27)),
    "brick": Phantom([Rectangle(0.04, (30, 12), (3, -4), 0.4)]),
}
ROUND = Phantom([Ellipse(0.03, (38, 38), (2, -3))])


def hardened(lines):
    """Three energies, whose mean attenuation is one."""
    return -np.log(np.mean([np.exp(-factor * lines) for factor in (0.55, 1.0, 1.45)], axis=0))


@pytest.mark.parametrize("name", OBJECTS)
@pytest.mark.parametrize("turn", ["half", "full"])
def test_hardening_is_undone_and_one_energy_is_left_alone(scanner, name, turn):
    phantom, theta = OBJECTS[name], getattr(scanner, turn)
    lines = scanner.lines(theta, phantom)
    plain = scanner.error(scanner.exchange(scanner.counts(lines), theta=theta), phantom=phantom)
    assert "Hardening: none" in scanner.notes
    path = scanner.exchange(scanner.counts(hardened(lines)), "hard.h5", theta=theta)
    assert scanner.error(path, phantom=phantom) < 1.2 * plain
    inside = phantom.image(scanner.plan.geometry, 3) > 0.0399
    assert scanner.plan.images()[0][inside].median() == pytest.approx(0.04, rel=0.02)
    assert scanner.error(path, "hardening", phantom=phantom) > 1.5 * plain


@pytest.mark.parametrize("gain", [1, 0.01])
def test_a_round_object_cannot_tell(scanner, gain):
    data = scanner.counts(hardened(scanner.lines(phantom=ROUND)), gain)
    scanner.error(scanner.exchange(data, data_white=scanner.flats(gain=gain)))
    assert "Hardening: cannot tell" in scanner.notes


def test_a_coefficient_by_hand(cli, scanner):
    lines = scanner.lines(phantom=ROUND)
    path = scanner.exchange(scanner.counts((np.sqrt(1 + 0.8 * lines) - 1) / 0.4))
    assert "q +0.2 q^2, as given" in cli("reconstruct", path, "-o", "a.npy", "--hardening", 0.2, "--skip", "all")
    assert np.load("a.npy")[:, 40:56, 25:70].mean(axis=(0, 1)) == pytest.approx(0.03, rel=0.02)
    cli("reconstruct", path, "-o", "b.npy", "--hardening", "nan", fails="--hardening")
