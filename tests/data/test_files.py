import h5py
import numpy as np
import PIL.Image
import pydicom
import pytest
import tifffile
import torch

import learnfbp as lf
from learnfbp.data import DataModule, ImageFolder, LoDoPaB, PoissonNoise, lodopab_geometry

pytestmark = pytest.mark.quick

PICTURE = (np.arange(64).reshape(8, 8) * 4).astype(np.uint8)
WRITERS = {
    "grey.png": lambda path: PIL.Image.fromarray(PICTURE).save(path),
    "deep.PNG": lambda path: PIL.Image.fromarray(PICTURE.astype(np.uint16) * 257).save(path, "PNG"),
    "colour.png": lambda path: PIL.Image.fromarray(PICTURE).convert("RGBA").save(path),
    "palette.png": lambda path: PIL.Image.fromarray(PICTURE).convert("P").save(path),
    "lzw.tif": lambda path: tifffile.imwrite(path, PICTURE, compression="lzw"),
    "colour.tif": lambda path: tifffile.imwrite(path, np.dstack([PICTURE] * 3), photometric="rgb"),
    "inverted.tif": lambda path: tifffile.imwrite(path, 255 - PICTURE, photometric="miniswhite"),
    "stack.TIFF": lambda path: tifffile.imwrite(path, np.stack([PICTURE / 255] * 5).astype(">f4")),
    "wide.npy": lambda path: np.save(path, np.pad(PICTURE / 255, ((0, 0), (2, 2)))),
}


def write_lodopab(folder, split, number, values, rows=None):
    truth = np.zeros((rows or len(values), 362, 362), np.float32)
    truth[: len(values)] = np.array(values)[:, None, None]
    with h5py.File(folder / f"ground_truth_{split}_{number:03}.hdf5", "w") as file:
        file["data"] = truth


def values_in(source, split):
    return source.images(split, range(source.count(split)), 8).mean((1, 2)).round().int().tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_every_way_to_save_an_image_reads_alike(name, tmp_path):
    (tmp_path / "deep" / "er").mkdir(parents=True)
    WRITERS[name](tmp_path / "deep" / "er" / name)
    (tmp_path / "notes.txt").write_text("not an image")
    (tmp_path / "._grey.png").write_text("macOS leaves these")
    np.testing.assert_allclose(ImageFolder(tmp_path).images("test", [0], 8)[0], PICTURE / 255, atol=1e-6)


@pytest.mark.parametrize("order", "<>")
def test_a_large_imagej_stack_has_one_directory_and_all_its_slices(tmp_path, order):
    stack = np.arange(5, dtype=np.float32)[:, None, None] * np.ones((8, 8), np.float32)
    tifffile.imwrite(tmp_path / "stack.tif", stack, imagej=True, truncate=True, byteorder=order)
    assert values_in(ImageFolder(tmp_path, (0, 0, 1)), "test") == [0, 1, 2, 3, 4]


def test_subfolders_stay_together_and_one_folder_is_cut_in_order(tmp_path):
    for group, count in enumerate([6, 5, 3, 2, 10]):
        (tmp_path / f"{group}").mkdir()
        for index in range(count):
            np.save(tmp_path / f"{group}" / f"slice{index + 1}.npy", np.full((8, 8), 100.0 * group + index))
    groups = [{value // 100 for value in values_in(ImageFolder(tmp_path), s)} for s in ("train", "validation", "test")]
    assert all(groups) and sum(map(len, groups)) == 5
    assert values_in(ImageFolder(tmp_path / "4"), "test") == [408, 409]


def test_bad_folders_are_refused(tmp_path):
    with pytest.raises(lf.InputError, match="no DICOM"):
        ImageFolder(tmp_path)
    np.save(tmp_path / "a.npy", np.full((8, 8), np.nan))
    with pytest.raises(lf.InputError, match=r"a\.npy.*finite"):
        ImageFolder(tmp_path).images("test", [0], 8)
    (tmp_path / "b.png").write_bytes(b"broken")
    with pytest.raises(lf.InputError, match=r"b\.png"):
        ImageFolder(tmp_path)


def test_dicom_is_converted_as_lodopab_does(real_data):
    source = ImageFolder(real_data / "lidc")
    assert [source.count(split) for split in ("train", "validation", "test")] == [34, 8, 12]
    file = pydicom.dcmread(real_data / "lidc" / "0002" / "1-001.dcm")
    hounsfield = (file.pixel_array * float(file.RescaleSlope) + float(file.RescaleIntercept))[75:-75, 75:-75].T
    expected = np.clip((20 + hounsfield * 0.01998) / 81.35858, 0, 1).T[::-1]
    np.testing.assert_allclose(source.images("test", [0], 362)[0], expected, atol=1e-6)


def test_lodopab_skips_zero_rows_and_takes_any_subset_of_files(tmp_path):
    write_lodopab(tmp_path, "train", 0, [1, 2])
    write_lodopab(tmp_path, "train", 279, [3], rows=4)
    write_lodopab(tmp_path, "validation", 5, [4])
    write_lodopab(tmp_path, "test", 0, [5])
    assert values_in(LoDoPaB(tmp_path), "train") == [1, 2, 3]
    with pytest.raises(lf.InputError, match=r"observation_test\.zip.*zenodo"):
        LoDoPaB(tmp_path, observations=True).count("test")


def test_without_the_list_of_patients_only_validation_gets_a_stand_in(tmp_path):
    write_lodopab(tmp_path, "train", 0, [1, 2, 3, 4, 5])
    with pytest.warns(lf.LearnFBPWarning, match="held out"):
        assert [values_in(LoDoPaB(tmp_path), s) for s in ("train", "validation")] == [[1, 2, 3, 4], [5]]
    with pytest.raises(lf.InputError, match=r"share its patients.*patient_ids_rand_train\.csv"):
        LoDoPaB(tmp_path).count("test")
    np.savetxt(tmp_path / "patient_ids_rand_train.csv", [7] * 5, "%d")
    with pytest.raises(lf.InputError, match="three or more patients"):
        LoDoPaB(tmp_path).count("test")


def test_our_simulation_matches_the_official_observation(lodopab_root):
    measured, simulated = (
        DataModule(
            LoDoPaB(lodopab_root, official), lodopab_geometry(), PoissonNoise(4096, 81.35858), simulation_size=1000
        ).batch("test", [0])
        for official in (True, False)
    )
    theirs, ours = measured.noisy - measured.clean, simulated.noisy - simulated.clean
    assert float(theirs.std()) == pytest.approx(float(ours.std()), rel=0.02)
    assert abs(torch.corrcoef(torch.stack([theirs.flatten(), ours.flatten()]))[0, 1]) < 0.05


def test_stand_ins_share_no_patient_with_training(tmp_path, cli):
    patients = np.random.default_rng(0).integers(1, 13, 128 + 20)
    write_lodopab(tmp_path, "train", 0, patients[:20])
    write_lodopab(tmp_path, "train", 1, patients[128:])
    cli(
        "train",
        "data=lodopab",
        f"data.root={tmp_path}",
        "geometry.image_size=8",
        "fit=analytic",
        "compare=[]",
        fails="share its patients with training",
    )
    np.savetxt(tmp_path / "patient_ids_rand_train.csv", patients, "%d")
    with pytest.warns(lf.LearnFBPWarning, match="patients is held out"):
        splits = [values_in(LoDoPaB(tmp_path), split) for split in ("train", "validation", "test")]
    assert sum(map(len, splits)) == 40 and all(splits)
    assert sum(len(set(split)) for split in splits) == len({*patients[:20], *patients[128:]})
