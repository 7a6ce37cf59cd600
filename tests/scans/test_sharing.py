"""Runs that meet at one output, and outputs that cannot be replaced."""

import os
import platform
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile

import learnfbp as lf
from learnfbp.scans import Reconstruction, read_scan
from learnfbp.scans.imaging.slices import Slices
from learnfbp.system import leases

pytestmark = pytest.mark.quick

QUICK = ("--skip", "all", "--filter", "hann")


@pytest.fixture
def scan(scanner):
    return scanner.exchange()


@pytest.fixture
def meanwhile(monkeypatch):
    """Do something on another thread, as another run would, while the next run works."""

    def arrange(action):
        images, outcome = Slices.images, []

        def act():
            try:
                outcome.append(action())
            except lf.InputError as error:
                outcome.append(error)

        def first(*given):
            monkeypatch.setattr(Slices, "images", images)
            (other := threading.Thread(target=act)).start()
            other.join()
            return images(*given)

        monkeypatch.setattr(Slices, "images", first)
        return outcome

    return arrange


def plan_of(scan):
    return Reconstruction(read_scan(scan), "hann", skip="all")


def numbers(folder):
    return [int(path.stem[-5:]) for path in sorted(Path(folder).iterdir())]


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("exists", [False, True])
def test_runs_at_the_same_time_fill_one_folder(scan, tmp_path, meanwhile, overwrite, exists):
    first, second, out = plan_of(scan), plan_of(scan), tmp_path / "out"
    if exists:
        first.write(out) if overwrite else out.mkdir()
    meanwhile(lambda: second.write(out, slice(4, 6), overwrite))
    first.write(out, slice(0, 4), overwrite)
    assert numbers(out) == [0, 1, 2, 3, 4, 5] and sorted(os.listdir(tmp_path)) == ["in", "out"]  # noqa: PTH208
    np.testing.assert_allclose(tifffile.imread(out / "slice_00005.tif"), first.images()[5], atol=1e-6)


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
def test_runs_in_turn_fill_one_folder(cli, scan, flags):
    printed = [cli("reconstruct", scan, "-o", "out/", "--slices", part, *QUICK, *flags) for part in ("2:4", "4:", ":2")]
    assert numbers("out") == [0, 1, 2, 3, 4, 5] and "warning" not in "".join(printed)


@pytest.mark.parametrize("overwrite", [(), ("--overwrite",)])
@pytest.mark.parametrize("name", ["out/", "out.dcm"])
def test_slices_that_were_made_differently_are_never_mixed(cli, scan, scanner, name, overwrite):
    words = ("-o", name, "--detector-spacing", 1, "--unit", "mm", "--slices")
    cli("reconstruct", scan, *words, "0:2", *QUICK)
    cli("reconstruct", scan, *words, "1:3", *QUICK, fails="--overwrite")
    for other in ((scan, "--size", 40, *QUICK), (scan, *QUICK[:2]), (scanner.exchange(name="other.h5"), *QUICK)):
        cli("reconstruct", *other, *words, "2:3", *overwrite, fails="other settings")
    cli("reconstruct", scan, *words, "0:1", "--overwrite", *QUICK[:2], fails="other settings")
    assert numbers(name) == [0, 1]
    cli("reconstruct", scan, *words, "0:1", "--overwrite", *QUICK)
    assert numbers(name) == [0, 1]


def test_a_job_with_flags_and_one_with_their_recipe_fill_one_folder(cli, scan):
    cli("reconstruct", scan, "-o", "out/", "--slices", ":3", *QUICK, "--save-recipe", "r.npz")
    cli("reconstruct", scan, "-o", "out/", "--slices", "3:", "--recipe", "r.npz")
    assert numbers("out") == [0, 1, 2, 3, 4, 5]


def test_a_job_with_other_settings_is_refused_while_the_first_still_works(scan, tmp_path, meanwhile):
    first, second = plan_of(scan), Reconstruction(read_scan(scan), "ram-lak", skip="all")
    outcome = meanwhile(lambda: second.write(tmp_path / "out", slice(4, 6)))
    first.write(tmp_path / "out", slice(0, 4))
    assert "with other settings" in str(outcome[0]) and numbers(tmp_path / "out") == [0, 1, 2, 3]


def test_the_whole_volume_replaces_a_taller_one(cli, scan):
    cli("reconstruct", scan, "-o", "out/", *QUICK)
    cli("reconstruct", scan, "-o", "out/", *QUICK, "--bin", 2, "--overwrite")
    assert numbers("out") == [0, 1, 2]


@pytest.mark.parametrize("name", ["a.tif", "a.h5", "a.npy", "a.zarr", "a.nii", "a.nii.gz"])
def test_some_slices_never_replace_a_file_that_holds_more(cli, scan, read_back, name):
    words = ("reconstruct", scan, "-o", name, *QUICK, "--detector-spacing", 1, "--unit", "mm", "--overwrite")
    cli(*words, "--slices", "1:4")
    cli(*words, "--slices", "2:5", fails="holds the slices 1:4")
    assert len(read_back(name)) == 3
    cli(*words, "--slices", "0:4")
    assert len(read_back(name)) == 4


def test_a_users_file_is_not_taken_for_the_record_of_an_array(cli, scan):
    Path("a.npy.json").write_text("mine")
    cli("reconstruct", scan, "-o", "a.npy", *QUICK, fails="a.npy.json exists")


@pytest.mark.parametrize(("name", "part"), [("a.zarr", slice(4, 6)), ("a.tif", slice(4, 6)), ("a", slice(3, 6))])
def test_a_second_run_that_cannot_share_stops(scan, tmp_path, meanwhile, name, part):
    first, second = plan_of(scan), plan_of(scan)
    outcome = meanwhile(lambda: second.write(tmp_path / name, part, overwrite=True))
    first.write(tmp_path / name, slice(0, 4))
    assert "Another run is writing" in str(outcome[0])
    assert sorted(path.name for path in tmp_path.iterdir()) == [name, "in"]


def test_the_command_stops_before_it_reads_the_scan(cli):
    code = (
        "from learnfbp.system.leases import leased\nwith leased('a.zarr'), leased('b.html'): print(flush=True), input()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        cli("reconstruct", "absent.h5", "-o", "a.zarr", fails="Another run")
        cli("reconstruct", "absent.h5", "-o", "b.tif", "--report", fails="Another run")
        other.kill()
    cli("reconstruct", "absent.h5", "-o", "a.zarr", fails="does not exist")  # A killed run's claim does not count.


def test_a_claim_from_another_machine_lasts_while_it_is_touched(tmp_path):
    (claim := tmp_path / ".a.tif.0-9.00000000-1-0000000a.claim").touch()
    with pytest.raises(lf.InputError, match="Another run"), leases.leased(tmp_path / "a.tif"):
        pass
    os.utime(claim, (0, 0))
    with leases.leased(tmp_path / "a.tif"):
        assert not claim.exists()


def test_a_file_that_appears_meanwhile_is_not_replaced(scan, tmp_path, meanwhile):
    plan = plan_of(scan)
    meanwhile(lambda: (tmp_path / "a.npy").write_text("theirs"))
    with pytest.raises(OSError, match=r"kept as .*a-1\.npy"):
        plan.write(tmp_path / "a.npy")
    assert (tmp_path / "a.npy").read_text() == "theirs" and np.load(tmp_path / "a-1.npy").shape == (6, 96, 96)


@pytest.mark.parametrize(("name", "held"), [("a.tif", "a.tif"), ("a", "slice_00003.tif"), ("a.zarr", "0")])
def test_a_volume_is_kept_if_a_viewer_holds_the_old_one(cli, scan, monkeypatch, name, held):
    def contents(name):
        return {
            path.relative_to(name): path.read_bytes() for path in (Path(name), *Path(name).rglob("*")) if path.is_file()
        }

    def as_on_windows(source, target, replace=os.replace):
        if any(Path(one).name == held and ".partial" not in str(one) for one in (source, target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    cli("reconstruct", scan, "-o", name, "--size", 20, *QUICK)
    cli("reconstruct", scan, "-o", name.replace("a", "b", 1), *QUICK)
    old, kept = contents(name), name.replace("a", "a-1", 1)
    monkeypatch.setattr(os, "replace", as_on_windows)
    cli("reconstruct", scan, "-o", name, "--overwrite", *QUICK, fails=kept)
    assert contents(name) == old and contents(kept) == contents(name.replace("a", "b", 1))


def test_an_output_that_cannot_be_written_is_noticed_first(cli, monkeypatch):
    def denied(*_, **__):
        raise PermissionError(13, "Access is denied")

    Path("open.tif").touch()
    monkeypatch.setattr(Path, "touch", denied)
    cli("reconstruct", "absent.h5", "-o", "a.tif", fails="Write elsewhere")
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.setattr(Path, "open", denied)
    cli("reconstruct", "absent.h5", "-o", "open.tif", "--overwrite", fails="open in another program")
