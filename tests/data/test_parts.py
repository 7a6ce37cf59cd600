"""Made parts, the user's masks, and the faults and rays that `vary` draws."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import learnfbp as lf
from learnfbp.data import DataModule, GaussianNoise, Parts, Shapes, Variety
from learnfbp.metrics import relative_l2_error

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")


@given(st.integers(0, 10**6), st.sampled_from(["holes", "walls", "lattices"]), st.integers(14, 90), st.integers(1, 3))
def test_a_part_has_only_its_materials_and_stays_in_the_disc(seed, feature, size, slices):
    source = Parts([2, 5], [feature], seed=seed)
    volume, x = source.volumes("train", [0], slices, size)[0], (np.arange(size) + 0.5) / size * 2 - 1
    assert set(volume.unique().tolist()) <= {0, 2, 5} and (volume == 2).any()
    assert not volume[:, np.hypot(x, x[:, None]) > 1].any()
    assert torch.equal(volume, source.volumes("train", [1, 0], slices, size)[1])


def test_discs_have_their_width_and_from_few_to_many_holes():
    images = Parts(outlines=["disc"], width=[0.8, 0.8]).images("train", range(40), 128).numpy() > 0
    areas = [scipy.ndimage.binary_fill_holes(one).mean() for one in images]
    holes = [scipy.ndimage.label(~one)[1] - 1 for one in images]
    assert areas == pytest.approx([np.pi * 0.4**2] * 40, rel=0.02)
    assert np.quantile(holes, 0.1) <= 6 and np.quantile(holes, 0.9) >= 25


@pytest.mark.parametrize("mode", ["L", "RGB", "P"])
def test_masks_keep_their_materials_shares_in_any_turn(tmp_path, mode):
    grey = np.zeros((60, 100), "u1")
    grey[15:45, 20:80], grey[20:30, 30:60] = 90, 200
    Image.fromarray(grey).convert(mode).save(tmp_path / "part.png")
    source = Parts([1, 4], masks=tmp_path)
    images = source.images("train", range(4), 200)
    assert (images == 1).float().mean((1, 2)).tolist() == pytest.approx([0.15] * 4, rel=0.03)
    assert (images == 4).float().mean((1, 2)).tolist() == pytest.approx([0.03] * 4, rel=0.03)
    assert not torch.equal(images[0], images[1]) and "too few" in source.notes()[0]
    with pytest.raises(lf.InputError, match="3 grey levels"):
        Parts([1, 2, 3], masks=tmp_path)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("data.features=[dents]", "dents"),
        ("data.materials=1", "must be a list"),
        ("data.width=[0.9,0.5]", "data.width"),
        ("data.masks=nowhere", "data.masks"),
    ],
)
def test_a_wrong_key_gets_one_line(cli, word, message):
    cli("train", "data=parts", word, fails=message)


def test_drawn_fans_and_cones_are_projections_of_their_turned_truths():
    vary = Variety(views=[90, 100], fan=[10, 50], share=0.7, turns=True)
    data = DataModule(Shapes(slices=4, parts=0.5), lf.ParallelGeometry(32, 90), GaussianNoise(0), vary=vary)
    batches = [data.varied_batch("train", [index]) for index in range(10)]
    assert {one.geometry.kind for one in batches} == {"parallel", "fan", "cone"}
    for sinograms, truths, geometry in batches:
        assert relative_l2_error(lf.Radon(geometry)(truths).sum(1), sinograms.sum(1)) < 0.08


def test_hardening_lowers_the_thickest_rays_and_rings_stand_still(lopsided):
    lines = lopsided.sinogram(lf.ParallelGeometry(64, 30))
    hardened, striped = (
        Variety(**one).with_faults(lines, 0) for one in ({"hardening": [0.3] * 2}, {"rings": [0.01] * 2})
    )
    assert float(hardened.sum()) == pytest.approx(float(lines.sum()), rel=1e-4) and hardened.max() < 0.95 * lines.max()
    assert (striped - lines).std(0).max() < 1e-6
    assert float((striped - lines).std() / lines.max()) == pytest.approx(0.01, rel=0.25)
