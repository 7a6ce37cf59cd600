import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import learnfbp as lf

pytestmark = pytest.mark.quick

GEOMETRY = lf.ParallelGeometry(12, 16)
STORED = Path(__file__).parents[1] / "files"


def perturbed(model):
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return model


MODELS = {
    "shared": lambda: perturbed(lf.FBP(GEOMETRY, "hann", "cubic", learnable=True, angular_interpolation=True)),
    "per angle": lambda: perturbed(lf.FBP(GEOMETRY.replace(axis=8.2), learnable=True, per_angle=True)),
    "rule": lambda: lf.FBP(GEOMETRY, "optimized-denoised:3:0.1", pad_edges=True),
    "svd": lambda: perturbed(lf.Spectral(GEOMETRY)),
    "bank": lambda: perturbed(lf.FilterBank(GEOMETRY, 3, 5)),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_from_its_file(name, tmp_path):
    model, sinogram = MODELS[name](), torch.rand(2, *GEOMETRY.sinogram_shape)
    model.save(tmp_path / "filter.npz")
    assert [path.name for path in tmp_path.iterdir()] == ["filter.npz"]
    torch.testing.assert_close(lf.load(tmp_path / "filter.npz")(sinogram), model(sinogram))
    with np.load(tmp_path / "filter.npz", allow_pickle=False) as contents:
        assert json.loads(str(contents["metadata"]))["format_version"] == 6


@pytest.mark.parametrize("name", ["fbp", "fbp-per-angle", "auto", "svd", "bank"])
@pytest.mark.filterwarnings("error")
def test_the_files_of_format_version_1_still_open(name):
    """These files are a promise. Never write them again; add new ones for a new version."""
    expected = np.load(STORED / "v1-images.npz")
    image = lf.load(STORED / f"v1-{name}.npz")(torch.from_numpy(expected["sinogram"]))
    np.testing.assert_allclose(image, expected[name], atol=0.05 if name == "auto" else 1e-3)


@pytest.mark.parametrize("name", ["bank", "fourier", "fan"])
@pytest.mark.filterwarnings("error")
def test_the_files_of_format_version_2_still_open(name):
    """These are a promise too."""
    expected = np.load(STORED / "v2-images.npz")
    image = lf.load(STORED / f"v2-{name}.npz")(torch.from_numpy(expected["sinogram"]))
    np.testing.assert_allclose(image, expected[name], atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_the_file_of_format_version_3_still_opens_and_can_be_saved_anew(tmp_path):
    """So is this. The bound leaves room for a better `auto`, but not for one that takes each slice alone."""
    expected, model = np.load(STORED / "v3-images.npz"), lf.load(STORED / "v3-across.npz")
    model.save(tmp_path / "again.npz")
    sinograms, images = torch.from_numpy(expected["sinogram"]), torch.from_numpy(expected["across"])
    alone = lf.FBP(model.geometry, "auto")(sinograms)
    for opened in (model, lf.load(tmp_path / "again.npz")):
        assert (opened(sinograms) - images).norm() < (alone - images).norm() / 2


@pytest.mark.parametrize("name", ["window", "bank"])
def test_the_files_of_format_version_4_still_open_and_can_be_saved_anew(name, tmp_path):
    """And these. The bank's image builds on `auto`, which may improve."""
    expected = np.load(STORED / "v4-images.npz")
    lf.load(STORED / f"v4-{name}.npz").save(tmp_path / "again.npz")
    images = lf.load(tmp_path / "again.npz")(torch.from_numpy(expected["sinogram"]))
    np.testing.assert_allclose(images, expected[name], atol=0.02 if name == "bank" else 1e-3)


def test_a_filter_is_carried_in_physical_units(tmp_path, lopsided):
    lf.FBP(lf.ParallelGeometry(32, 50), "hann", per_angle=True).save(tmp_path / "f.npz")
    fine = lf.ParallelGeometry(64, 77, 100)
    with pytest.warns(lf.LearnFBPWarning, match="extrapolated"):
        carried = lf.FBP(fine, tmp_path / "f.npz")
    sinogram = lopsided.sinogram(fine)
    torch.testing.assert_close(carried(sinogram), lf.FBP(fine, "hann:0.5")(sinogram), atol=2e-3, rtol=0)
    with pytest.warns(lf.LearnFBPWarning, match="same unit"):
        lf.FBP(lf.ParallelGeometry(32, 50, pixel_size=1.0), tmp_path / "f.npz")


def test_windows_for_each_view_follow_their_angles():
    angles = np.arange(8) * np.pi / 8
    design = lf.Filter(torch.arange(8.0)[:, None].expand(8, 5), 1.0, tuple(angles))
    window = lf.FBP(lf.ParallelGeometry(4, [angles[3] + np.pi, 1.5 * angles[1]], pixel_size=1.0), design).window
    assert window[:, 0].tolist() == pytest.approx([3, 1.5])


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "f.npz"
    MODELS["shared"]().save(path)
    whole, contents = path.read_bytes(), dict(np.load(path))
    newer = str(contents["metadata"]).replace('"format_version": 6', '"format_version": 99')
    for change, words in (
        ({"metadata": np.array(newer)}, "Upgrade"),
        ({"window": np.array([print], dtype=object)}, "pickle"),
        ({"window": np.full(9, np.nan)}, "NaN"),
        ({"window": np.ones((3, 9))}, "shape"),
    ):
        np.savez(path, **contents | change)
        with pytest.raises(lf.InputError, match=words):
            lf.load(path)
    path.write_bytes(whole[:-50])
    with pytest.raises(lf.InputError, match="truncated"):
        lf.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    (tmp_path / "f.npz").write_text("old")
    monkeypatch.setattr(np, "savez", lambda stream, **_: stream.write(b"half") / 0)
    with pytest.raises(ZeroDivisionError):
        lf.FBP(GEOMETRY).save(tmp_path / "f.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    "options", [{}, {"per_angle": True}, {"angular_interpolation": True, "interpolation": "nearest"}]
)
def test_gradients_reach_the_filter(options):
    fbp, sinogram = lf.FBP(GEOMETRY, learnable=True, **options).double(), torch.rand(2, 16, 19, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda w: torch.func.functional_call(fbp, {"window": w}, sinogram), fbp.window, fast_mode=True
    )


def test_numpy_2_0_stores_no_stray_array_and_its_old_files_open(tmp_path, monkeypatch):
    bank = MODELS["bank"]()

    def old_savez(stream, **arrays):  # It takes every keyword for an array.
        with zipfile.ZipFile(stream, "w") as archive:
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, array)

    monkeypatch.setattr(np, "savez", old_savez)
    bank.save(tmp_path / "new.npz")
    assert "allow_pickle" not in np.load(tmp_path / "new.npz")
    old_savez(tmp_path / "old.npz", allow_pickle=False, **np.load(tmp_path / "new.npz"))
    assert torch.equal(lf.load(tmp_path / "old.npz").windows, bank.windows)


@pytest.mark.parametrize("name", ["loop", "tv", "module"])
def test_the_files_of_format_version_5_still_open_and_can_be_saved_anew(name, tmp_path):
    """These are a promise too. The first two start from `auto` and measure the noise, and both of those may improve."""
    expected = np.load(STORED / "v5-images.npz")
    lf.load(STORED / f"v5-{name}.npz").save(tmp_path / "again.npz")
    image = lf.load(tmp_path / "again.npz")(torch.from_numpy(expected["sinogram"])).detach()
    np.testing.assert_allclose(image, expected[name], atol=1e-3 if name == "module" else 0.02)


@pytest.mark.parametrize("name", ["helix", "vectors"])
def test_the_stored_filters_of_other_paths_still_open(name):
    expected, model = np.load(STORED / "v5-paths.npz"), lf.load(STORED / f"v5-{name}.npz")
    image = model(torch.from_numpy(expected[f"{name}_data"])).detach()
    assert model.geometry.kind == name
    np.testing.assert_allclose(image, expected[name], atol=1e-4 * np.abs(expected[name]).max())


@pytest.mark.parametrize("name", ["bank", "tv", "discrepancy", "helix"])
def test_the_files_of_format_version_6_still_open(name):
    expected, model = np.load(STORED / "v6-models.npz"), lf.load(STORED / f"v6-{name}.npz")
    image = model(torch.from_numpy(expected[f"{name}_data"]))
    np.testing.assert_allclose(image, expected[name], atol=1e-3 * np.abs(expected[name]).max())
