"""Runs that are ended, and go on."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

from learnfbp.scans.imaging.writers import ome_zarr
from learnfbp.scans.recipes import deciding
from learnfbp.scans.recipes.running import Runner

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
FULL = OSError(errno.ENOSPC, "No space left on device")
QUICK = ("--filter", "hann", "--skip", "all", "--detector-spacing", 1, "--unit", "mm")


@pytest.fixture
def ending(monkeypatch):
    """Make the next run end with an error after four slices. Return the slices that each run was asked for."""
    monkeypatch.setattr(ome_zarr, "_MOST_DEPTH", 2)
    each, asked = Runner.each, []

    def arrange(error):
        def failing(runner, numbers):
            asked.append(numbers)
            for number, image in zip(numbers, each(runner, numbers), strict=True):
                if len(asked) == 1 and number == 4:
                    raise error
                yield image

        monkeypatch.setattr(Runner, "each", failing)
        return asked

    return arrange


def visible():
    return sorted(path.name for path in Path().iterdir() if not path.name.startswith(".") and path.name != "in")


@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.npy", "a.zarr", "a", "a.nii", "a.nii.gz", "a.dcm"])
def test_each_format_goes_on_after_a_full_disk(cli, scan_of, read_back, ending, name):
    (scan, _), asked = scan_of("parallel"), ending(FULL)
    cli("reconstruct", scan, "-o", name, *QUICK, fails="goes on after the 4 slices")
    assert not visible()
    assert "resumes: 4 of 6 slices" in cli("reconstruct", scan, "-o", name, *QUICK)
    assert asked == [range(6), range(4, 6)] and not list(Path().rglob("*.partial"))
    cli("reconstruct", scan, "-o", plain := name.replace("a", "b", 1), *QUICK)
    np.testing.assert_allclose(read_back(name), read_back(plain), atol=1 if name == "a.dcm" else 1e-7, rtol=0)


@pytest.mark.parametrize(
    "kind", ["parallel", *(pytest.param(one, marks=pytest.mark.slow) for one in ("cone", "helix"))]
)
@pytest.mark.parametrize("design", ["auto", "loop:2"])
def test_a_resumed_run_decides_nothing_and_gives_the_plain_images(cli, scan_of, ending, monkeypatch, kind, design):
    scan, flags = scan_of(kind)
    words = ("reconstruct", scan, "--filter", design, *flags, "-o")
    cli(*words, "plain.npy")
    ending(KeyboardInterrupt())
    cli(*words, "a.npy", fails="interrupted")
    monkeypatch.setattr(deciding, "estimate_geometry", lambda *_: pytest.fail("It decided again."))
    assert "resumes" in cli(*words, "a.npy")
    np.testing.assert_allclose(np.load("a.npy"), np.load("plain.npy"), atol=1e-7, rtol=0)


@pytest.mark.parametrize("change", ["flag", "scan"])
def test_a_changed_flag_or_scan_starts_anew(cli, scan_of, ending, change):
    (scan, _), asked = scan_of("parallel"), ending(KeyboardInterrupt())
    cli("reconstruct", scan, "-o", "a.npy", *QUICK, fails="interrupted")
    if change == "scan":
        with h5py.File(scan, "r+") as file:
            file["exchange/data"][3, 0, 50] //= 2
    said = cli("reconstruct", scan, "-o", "a.npy", *QUICK, *(("--hardening", 0.1) if change == "flag" else ()))
    assert "has changed" in said and "resumes" not in said and asked[1] == range(6) and not list(Path().glob(".a*"))


KILLED = """
import os, sys, time
from pathlib import Path
from learnfbp.cli.main import main
from learnfbp.scans.recipes.running import Runner

def each(runner, numbers, each=Runner.each):
    for number, image in zip(numbers, each(runner, numbers)):
        if number == 4:
            while not list(Path().glob(".*/done/0-4")):
                time.sleep(0.01)
            os.kill(os.getpid(), int(os.environ["SIGNAL"]))
            time.sleep(60)
        yield image

Runner.each = each
sys.exit(main())
"""


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_slices_survive_a_signal(cli, scan_of, number):
    words = [str(word) for word in ("reconstruct", scan_of("parallel")[0], *QUICK, "-o")]
    killed = subprocess.run(
        [sys.executable, "-c", KILLED, *words, "a.npy"], env=os.environ | {"SIGNAL": str(number.value)}, timeout=120
    )
    assert killed.returncode in (130, -9) and not visible()
    with pytest.raises(ValueError, match="pickled"):  # It has no header yet.
        np.load(next(Path().glob(".*/volume")))
    assert "resumes: 4 of 6" in cli(*words, "a.npy")
    cli(*words, "plain.npy")
    np.testing.assert_allclose(np.load("a.npy"), np.load("plain.npy"), atol=1e-7, rtol=0)


class Killed(BaseException):
    """Ends a run between two moves, with no tidying up, as kill -9 does."""


@pytest.mark.parametrize("is_replacing", [False, True])
@pytest.mark.parametrize(("name", "last"), [("a", "slice_00003.tif"), ("a.zarr", "0")])
def test_a_run_that_is_killed_among_its_last_moves_goes_on(
    cli, scan_of, read_back, monkeypatch, name, last, is_replacing
):
    words = ("reconstruct", scan_of("parallel")[0], *QUICK, "-o")
    cli(*words, plain := name.replace("a", "b", 1))
    cli(*words, name, "--size", 20) if is_replacing else Path(name).mkdir()
    flags, replace = ("--overwrite",) * is_replacing, os.replace

    def until_the_last(source, target):
        if Path(target) == Path(name, last).resolve():
            shutil.copytree(name, "as-it-was")
            raise Killed
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(os, "replace", until_the_last)
        cli(*words, name, *flags)
    shutil.rmtree(name), shutil.move("as-it-was", name)
    next(Path(name).glob(".*.claim")).unlink()
    assert "resumes: 6 of 6" in cli(*words, name, *flags)
    np.testing.assert_array_equal(read_back(name), read_back(plain))
    assert not list(Path().rglob("*.partial"))


@pytest.mark.parametrize("stem", ["sample-" * 20, "\u8a66\u6599" * 38])
def test_outputs_with_long_names_do_not_share_their_work(cli, scan_of, ending, stem):
    (scan, _), asked = scan_of("parallel"), ending(KeyboardInterrupt())
    cli("reconstruct", scan, "-o", f"{stem}.tif", *QUICK, fails="interrupted")
    cli("reconstruct", scan, "-o", f"{stem}.h5", *QUICK)
    assert h5py.is_hdf5(f"{stem}.h5") and asked[1] == range(6)
