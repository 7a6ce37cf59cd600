import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st

import learnfbp as lf
from learnfbp.data import DataModule, GaussianNoise, ImageFolder, PoissonNoise, Shapes, Variety, Volumes, shepp_logan

pytestmark = pytest.mark.quick

GEOMETRY = lf.ParallelGeometry(8, 6)
VOLUME = np.random.default_rng(0).random((13, 9, 17)).astype("f4")


def write(kind, folder):
    if kind == "slices":
        for number, image in enumerate(VOLUME):
            tifffile.imwrite(folder / f"{number}.tif", image)
    elif kind == "a.tif":
        tifffile.imwrite(folder / kind, VOLUME)
    elif kind == "a.npy":
        np.save(folder / kind, VOLUME)
    else:
        nibabel.save(nibabel.Nifti1Image(VOLUME.T, np.eye(4)), folder / kind)


@pytest.mark.parametrize("kind", ["slices", "a.tif", "a.npy", "a.nii", "a.nii.gz"])
def test_a_volume_is_cut_into_blocks_that_share_no_voxel(tmp_path, kind):
    write(kind, tmp_path)
    data = DataModule(Volumes(tmp_path, slices=4), GEOMETRY, GaussianNoise())
    blocks = torch.cat([batch.image for split in ("train", "validation", "test") for batch in data.batches(split)])
    expected = VOLUME[:12, :8, :16].reshape(3, 4, 8, 2, 8).transpose(0, 3, 1, 2, 4).reshape(6, -1)
    assert sorted(blocks.flatten(1).tolist()) == sorted(expected.tolist())
    with pytest.raises(lf.InputError, match=r"shape \(13, 9, 17\)"):
        DataModule(Volumes(tmp_path), GEOMETRY, GaussianNoise())


def test_a_dicom_series_is_a_volume_in_its_anatomical_order(real_data):
    source, images = (
        Volumes(real_data / "lidc" / "0002", 12, (1, 0, 0)),
        ImageFolder(real_data / "lidc/0002", (1, 0, 0)),
    )
    block = DataModule(source, lf.ParallelGeometry(362, 2), GaussianNoise()).batch("train", [0]).image[0]
    assert torch.equal(block, images.images("train", range(12), 362))


@given(seed=st.integers(0, 10**6), slices=st.integers(1, 4), size=st.integers(7, 40))
def test_shapes_depend_only_on_their_index(seed, slices, size):
    both = Shapes(seed=seed).volumes("train", [3, 4], slices, size)
    assert torch.equal(both[1], Shapes(seed=seed).volumes("train", [4], slices, size)[0])
    assert both.max() <= 1 and both.flatten(1).std(1).min() > 0.02 and not torch.equal(*both)


def test_the_slices_of_shapes_continue_each_other():
    volumes = Shapes().volumes("test", range(8), 12, 64)
    assert volumes.diff(dim=1).std() < 0.6 * (volumes[:, 0] - volumes[:, -1]).std()


@pytest.mark.parametrize("noise", [GaussianNoise(0.01), PoissonNoise(10**4, 0.01)])
def test_only_the_training_split_varies(noise):
    geometry = lf.ParallelGeometry(32, 40)
    plain, varied = (DataModule(Shapes(), geometry, noise, vary=vary) for vary in (None, Variety(dose=[1, 100])))
    assert torch.equal(plain.batch("test", [0]).noisy, varied.batch("test", [0]).noisy)
    errors = [
        (batch.noisy - batch.clean).std((1, 2)) for batch in (one.batch("train", range(40)) for one in (plain, varied))
    ]
    factors = (errors[0] / errors[1]) ** 2
    assert 0.8 < factors.min() < 2 and 50 < factors.max() < 120


def test_a_batch_with_views_of_its_own_is_a_scan_with_those():
    vary = Variety(views=[20, 30], arc=[90, 120], blur=[1, 1])
    data = DataModule(Shapes(), lf.ParallelGeometry(32, 40), GaussianNoise(0), batch_size=2, vary=vary)
    batches = [data.varied_batch("train", [index]) for index in range(6)]
    assert len({batch.geometry.views for batch in batches}) > 2
    for sinograms, truths, geometry in batches:
        assert 20 <= geometry.views <= 30 and 90 <= np.degrees(geometry.arc) <= 120
        expected = scipy.ndimage.gaussian_filter1d(lf.Radon(geometry)(truths), 1)
        assert np.linalg.norm(sinograms.numpy() - expected) < 0.08 * sinograms.norm()


@pytest.mark.parametrize("change", [np.asarray, np.transpose, lambda lines: 1000 * np.exp(-4 * lines)])
def test_sinograms_as_images_get_a_warning(tmp_path, lopsided, change, recwarn):
    geometry = lf.ParallelGeometry(64, 90)
    for phantom in (lopsided, shepp_logan(0.5)):
        np.save(tmp_path / "a.npy", phantom.image(geometry))
        ImageFolder(tmp_path)
    assert not recwarn
    np.save(tmp_path / "a.npy", change(GaussianNoise(0.002)(lopsided.sinogram(geometry)).numpy()))
    with pytest.warns(lf.LearnFBPWarning, match="data=pairs"):
        ImageFolder(tmp_path)


def test_the_manuals_own_source_and_noise(cli, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text()
    Path("own_data.py").write_text(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0])
    for group, name in (("data", "Discs"), ("noise", "Stripes")):
        Path("mine", group).mkdir(parents=True)
        Path("mine", group, "own.yaml").write_text(f"_target_: own_data.{name}")
    monkeypatch.syspath_prepend(Path.cwd())
    words = ["--config-dir", "mine", "data=own", "noise=own", "geometry.image_size=12", "geometry.angles=16"]
    assert "Noise: Stripes, size 0.01" in cli("train", *words, "fit=analytic", "compare=[]", "vary.dose=[1,2]")


@pytest.mark.parametrize(
    ("air", "matter", "is_clinical"), [(-1000, 40, True), (-900, 20000, False), (-9000, -4000, False)]
)
def test_nifti_is_clipped_as_hounsfield_units_only_in_their_range(tmp_path, air, matter, is_clinical):
    values = np.full((8, 8, 2), air, np.float32)
    values[2:6, 2:6], values[0, 0] = matter, -30000  # The corner is padding.
    nibabel.save(nibabel.Nifti1Image(values, np.eye(4)), tmp_path / "a.nii")
    (source := Volumes(tmp_path, 2)).prepare_volumes(2, 8)
    expected = (20 + 0.01998 * matter) / 81.35858 if is_clinical else matter
    assert float(source.volumes("test", [0], 2, 8).max()) == pytest.approx(expected)
