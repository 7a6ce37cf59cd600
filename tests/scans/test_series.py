"""The next scan of a series: what a recipe keeps, what it measures anew, and what it refuses."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from learnfbp.data import Ellipse, Phantom
from learnfbp.scans import Recipe
from learnfbp.scans.readers import Cone
from learnfbp.scans.recipes.series import check_series
from learnfbp.scans.recipes.source import ScanRecord

SPACING = "measurement/instrument/detector/actual_pixel_size_x"
HANN = ("--filter", "hann")
QUICK = (*HANN, "--skip", "all")


def distance_from_a_plain_run(cli, scan, *flags):
    cli("reconstruct", scan, "-o", "plain.npy", "--overwrite", *HANN, *flags)
    cli("reconstruct", scan, "-o", "carried.npy", "--overwrite", "--recipe", "r.npz")
    return np.linalg.norm(np.load("carried.npy") - np.load("plain.npy")) / np.linalg.norm(np.load("plain.npy"))


@pytest.mark.parametrize("flags", [(), ("--angle-range", 0, 178.5)])
@pytest.mark.parametrize("states_them", [True, False])
def test_the_next_scan_has_its_own_angles(cli, scanner, flags, states_them):
    cli("reconstruct", scanner.exchange(theta=None), "--save-recipe", "r.npz", *HANN, *flags)
    angles = 2 * scanner.half
    second = scanner.exchange(scanner.counts(scanner.lines(angles)), "second.h5", theta=angles if states_them else None)
    if flags and not states_them:
        cli("reconstruct", second, "-o", "x.npy", "--recipe", "r.npz", fails="contradict the angles")
    else:
        assert distance_from_a_plain_run(cli, second) < 0.03


def test_a_flag_overrules_the_next_files_angles_only_if_they_are_the_same(cli, scanner):
    wrong, flags = 0.8 * scanner.half, ("--angle-range", 0, 178.5)
    cli("reconstruct", scanner.exchange(theta=wrong), "--save-recipe", "r.npz", *HANN, *flags)
    assert distance_from_a_plain_run(cli, scanner.exchange(name="same.h5", theta=wrong), *flags) < 0.03
    words = ("reconstruct", scanner.exchange(name="other.h5", theta=2 * wrong), "-o", "x.npy", "--recipe", "r.npz")
    cli(*words, fails="gives other angles")
    cli(*words, *flags)


def test_the_next_files_own_flats_come_before_those_that_filled_a_gap(cli, scanner):
    np.save("flats.npy", scanner.flats())
    cli("reconstruct", scanner.exchange(data_white=None), "--flats", "flats.npy", "--save-recipe", "r.npz", *QUICK)
    scanner.beam = scanner.beam[:, ::-1]
    assert distance_from_a_plain_run(cli, scanner.exchange(name="second.h5"), "--skip", "all") < 0.03


@pytest.mark.parametrize("flags", [(), ("--no-pad-edges",)])
def test_a_wider_sample_is_padded_unless_a_flag_said_otherwise(cli, scanner, flags):
    cli("reconstruct", scanner.exchange(), "--save-recipe", "r.npz", *HANN, *flags)
    wide = Phantom([Ellipse(0.008, (70, 70), (0, 0)), *scanner.phantom.shapes[1:]])
    second = scanner.exchange(scanner.counts(scanner.lines(phantom=wide)), "wide.h5")
    assert distance_from_a_plain_run(cli, second, *flags) < 0.05


@pytest.mark.parametrize("flags", [(), ("--axis", 49.2)])
@pytest.mark.parametrize(("shift", "slope"), [(5.8, 0), (-1.5, 0), (0, 0.6)])
def test_an_axis_that_has_moved_or_tilted_is_followed(cli, scanner, flags, shift, slope):
    cli("reconstruct", scanner.exchange(), "--save-recipe", "r.npz", *HANN, *flags)
    rows = [scanner.lines(axis=scanner.axis + shift + slope * (row - 2.5))[:, 0] for row in range(scanner.rows)]
    assert distance_from_a_plain_run(cli, scanner.exchange(scanner.counts(np.stack(rows, 1)), "moved.h5")) < 0.02


def test_an_axis_that_overruled_the_data_holds_while_the_data_says_the_same(cli, scanner):
    cli("reconstruct", scanner.exchange(), "--save-recipe", "r.npz", *QUICK, "--axis", 45)
    cli("reconstruct", scanner.exchange(name="second.h5"), "-o", "a.npy", "--recipe", "r.npz")
    assert json.loads(Path("a.npy.json").read_text())["geometry"]["axis"] == 45


def test_lengths_are_compared_in_their_units(cli, scanner):
    def with_spacing(name, *spacing):
        scanner.exchange(name=name)
        return scanner.hdf5({SPACING: spacing} if spacing else {}, name)

    cli("reconstruct", with_spacing("um.h5", 0.65, "um"), "--save-recipe", "um.npz", *QUICK, "--bin", 2)
    cli("reconstruct", with_spacing("none.h5"), "--save-recipe", "none.npz", *QUICK)
    cli("reconstruct", "in/none.h5", "--save-recipe", "flag.npz", *QUICK, "--detector-spacing", 0.65, "--unit", "um")
    coarse, same = with_spacing("coarse.h5", 0.65, "mm"), with_spacing("same.h5", 0.00065, "mm")
    for recipe, cause in (("um.npz", "is for 0.65 um"), ("flag.npz", "is for 0.65 um"), ("none.npz", "has none")):
        cli("reconstruct", coarse, "-o", "x.npy", "--recipe", recipe, fails=f"0.65 mm, and the recipe {cause}")
    cli("reconstruct", same, "-o", "a.npy", "--recipe", "um.npz")
    assert [json.loads(Path("a.npy.json").read_text())[key] for key in ("pixel_size", "unit")] == [1.3, "um"]


@pytest.mark.parametrize(
    "changes", [{"lean": 30.0}, {"roll": 1.0}, {"pitch": 5.0}, {"distance to the axis": 60.0}, {"middle row": 2.0}]
)
def test_a_file_that_states_another_scanner_is_refused(changes):
    stored = Path(__file__).parents[1] / "files"
    recipe = Recipe.load(stored / "recipe2-cone.npz")
    recipe = replace(recipe, beam=(*recipe.beam[:2], Cone(middle_row=9.0)))
    scan = recipe.read(stored / "recipe1-cone-scan.npz")
    check_series(recipe, scan, ScanRecord.of(scan))
    scan.stated = scan.stated._replace(numbers=changes)
    with pytest.raises(ValueError, match=f"The {next(iter(changes))} of"):
        check_series(recipe, scan, ScanRecord.of(scan))


def test_a_phase_filter_holds_only_for_its_energy(cli, scanner):
    def at(energy):
        scanner.exchange(name=f"{energy}.h5")
        return scanner.hdf5({"measurement/instrument/monochromator/energy": (energy, "keV")}, f"{energy}.h5")

    phase = ("--paganin", 20, "--distance", 10, "--detector-spacing", 0.001)
    cli("reconstruct", at(20.0), "--save-recipe", "r.npz", *QUICK, *phase)
    cli("reconstruct", at(40.0), "-o", "x.npy", "--recipe", "r.npz", fails="energy of")


@pytest.mark.parametrize("is_copy", [True, False])
def test_no_output_names_the_recipes_own_files(cli, scanner, is_copy):
    np.savetxt("knee-angles.txt", scanner.half), np.save("knee-flats.npy", scanner.flats())
    first = scanner.exchange(name="knee.h5", theta=None, data_white=None)
    flags = ("--angles", "knee-angles.txt", "--flats", "knee-flats.npy", "--detector-spacing", 1, "--unit", "mm")
    cli("reconstruct", first, *flags, *QUICK, "--save-filter", "knee-filter.npz")
    cli("reconstruct", first, *flags, "--filter", "knee-filter.npz", "--save-recipe", "r.npz")
    second = shutil.copy(first, "in/b.h5") if is_copy else scanner.exchange(name="b.h5", theta=None, data_white=None)
    cli("reconstruct", second, "--recipe", "r.npz", "-o", "b.dcm", "--report")
    written = Path("b.dcm/slice_00000.dcm").read_bytes()
    assert b"b.h5" in written and b"knee" not in written and "knee" not in Path("b.html").read_text().split("<img")[0]


@pytest.mark.parametrize("name", ["{scan}.tif", "{scan}.npy", "{scan}.nii.gz", "{scan}.zarr", "{scan}.dcm", "{scan}/"])
def test_a_series_skips_only_what_it_has_made_from_this_scan_in_this_way(cli, scanner, capsys, name):
    from learnfbp.cli.main import main

    scan = scanner.exchange()
    words = ["reconstruct", str(scan), "-o", f"out/{name}", "--detector-spacing", "1", "--unit", "mm", *QUICK]
    assert "left as it is" not in cli(*words)
    assert "left as it is" in cli(*words, "--preview") and Path("out/scan.png").exists()
    assert main([*words, "--size", "20"]) == 2 and "--overwrite" in capsys.readouterr().err
    with h5py.File(scan, "r+") as file:
        file["exchange/data"][3, 2, 50] //= 2
    assert main(words) == 2


def test_a_series_takes_no_folder_that_lacks_slices_for_done(cli, scanner):
    words = ("reconstruct", scanner.exchange(), "-o", "out/{scan}/", *QUICK)
    Path("out/scan").mkdir(parents=True)
    cli(*words)
    Path("out/scan/slice_00005.tif").unlink()
    with pytest.raises(AssertionError, match="holds slices already"):
        cli(*words)
