"""A loop of one's own: for one arc, with any denoiser, and as an exported program."""

import deepinv
import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp.data import DataModule, Ellipse, GaussianNoise, Phantom, PoissonNoise, Shapes
from learnfbp.export import export_filter
from learnfbp.metrics import psnr

pytestmark = pytest.mark.filterwarnings("ignore::learnfbp.LearnFBPWarning")
ARC, FEW = np.radians(np.arange(0, 100, 2.0)), lf.ParallelGeometry(48, 16)
SMALL = "geometry.image_size=24", "data.train_size=8", "data.validation_size=2", "data.test_size=4", "batch_size=2"


@torch.no_grad()
@pytest.mark.parametrize("first", [0.5, 2.0, 4.0])
def test_a_loop_for_one_arc_sees_any_other_as_that_one(lopsided, first):
    trained = lf.FanGeometry(64, ARC, None, 2.0, 4.0)
    loop, geometry = lf.FilterLoop(trained, 8, facing=trained.middle_angle), trained.turned(first)
    assert geometry.middle_angle % (2 * np.pi) == pytest.approx(ARC.mean() + first)
    sinogram, truth = lopsided.sinogram(geometry), lopsided.image(geometry, 3)
    assert psnr(loop(sinogram, geometry), truth) > psnr(lf.FilterLoop(geometry, 8)(sinogram), truth) - 2
    quarter = trained.turned(np.pi / 2)
    torch.testing.assert_close(loop(sinogram, quarter), loop(sinogram).rot90(), atol=2e-3, rtol=0)


@torch.no_grad()
def test_a_turned_loop_keeps_what_lies_in_a_corner():
    geometry, corner = lf.ParallelGeometry(64, ARC), Phantom([Ellipse(1, (0.06, 0.06), (0.42, 0.42))])
    image = lf.FilterLoop(geometry, 8, facing=geometry.middle_angle + np.pi / 4)(corner.sinogram(geometry))
    assert image[3:7, -7:-3].mean() > 0.8


@pytest.mark.parametrize(("words", "has_one_arc"), [(["geometry.arc=80"], True), (["vary.arc=[60,180]"], False)])
def test_training_on_one_arc_is_kept_in_the_file(cli, words, has_one_arc):
    cli("train", "model=loop", "geometry.angles=20", *SMALL, *words, "fit.steps=2", "compare=[]", "output_dir=run")
    loop = lf.load("run/filter.npz")
    assert loop.facing == (pytest.approx(np.radians(38)) if has_one_arc else None)
    assert lf.FilterLoop(loop.geometry, pretrained="run/filter.npz").facing == loop.facing


@torch.no_grad()
def test_without_any_denoising_it_is_an_iteration_that_fits_the_views(lopsided):
    sinogram = lf.Radon(FEW)(lopsided.image(FEW, 3))
    images = lf.FBP(FEW, "auto")(sinogram), lf.FilterLoop(FEW, 30, denoiser=lambda images: images)(sinogram)
    before, after = ((lf.Radon(FEW)(one) - sinogram).norm() for one in images)
    assert after < before / 3


@torch.no_grad()
@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_a_denoiser_of_deepinv_beats_auto_at_any_scale(lopsided, scale):
    sinogram, truth = scale * GaussianNoise(0.003)(lopsided.sinogram(FEW)), scale * lopsided.image(FEW, 3)
    image = lf.FilterLoop(FEW, denoiser=deepinv.models.MedianFilter(3))(sinogram)
    assert psnr(image, truth) > psnr(lf.FBP(FEW, "auto")(sinogram), truth) + 3


@torch.no_grad()
def test_the_level_that_a_denoiser_gets_falls_and_follows_the_noise(lopsided):
    levels = []

    def denoiser(images, sigma):
        levels.append(float(sigma))
        return images

    for noise in (0.001, 0.03):
        lf.FilterLoop(FEW, 12, denoiser=denoiser)(GaussianNoise(noise)(lopsided.sinogram(FEW)))
    assert levels[0] > 3 * levels[11] and levels[23] > 3 * levels[11]


def test_a_denoiser_trains_scores_and_reconstructs_from_the_command_line(cli, lopsided):
    own = "model=loop", "model.denoiser._target_=deepinv.models.DnCNN", "model.denoiser.pretrained=null"
    own += tuple(f"model.denoiser.{one}" for one in ("in_channels=1", "out_channels=1", "depth=3", "nf=8"))
    settings = *SMALL, "geometry.angles=12", "compare=[]"
    cli("train", *own, *settings, "fit.steps=3", "output_dir=brief")
    cli("train", *own, *settings, "fit.steps=40", "fit.learning_rate=0.01", "output_dir=run")
    cli("evaluate", "filter=run/filter.npz", *own, *settings, "output_dir=again")
    brief, longer, again = (
        np.loadtxt(f"{one}/scores.csv", delimiter=",", skiprows=1, usecols=3) for one in ("brief", "run", "again")
    )
    assert longer.mean() > brief.mean() + 1 and again == pytest.approx(longer, abs=1e-3)
    np.save("scan.npy", lopsided.sinogram(lf.ParallelGeometry(40, 30)))
    words = "reconstruct", "scan.npy", "-o", "out.npy", "--filter", "run/filter.npz", "--angle-range", 0, 174
    cli(*words, fails="needs its denoiser")
    cli(*words, "--model", "run/config.yaml")
    assert np.load("out.npy").max() > 0


@torch.no_grad()
@pytest.mark.parametrize(
    ("geometry", "photons"),
    [(FEW, 20000), (lf.ParallelGeometry(48, 80), 500), (lf.ConeGeometry(32, 20, None, 8, 2.0, 4.0), 20000)],
    ids=["few views", "noise", "cone"],
)
def test_the_form_for_export_is_as_good_as_the_loop(geometry, photons):
    batch = DataModule(Shapes(parts=1), geometry, PoissonNoise(photons, 2.0)).batch("test", range(3))
    loop = lf.FilterLoop(geometry)
    own, exported = (psnr(model(batch.noisy), batch.image).mean() for model in (loop, loop.for_export()))
    assert exported > own - 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["torch.pt2", "onnx.onnx"])
def test_the_exported_program_gives_the_image_of_that_form(lopsided, tmp_path, name):
    loop, space = lf.FilterLoop(FEW, 2), {"sinogram": GaussianNoise(0.003)(lopsided.sinogram(FEW))}
    exec(export_filter(loop, name.partition(".")[0], tmp_path / name), space)
    with torch.no_grad():
        np.testing.assert_allclose(space["image"], loop.for_export()(space["sinogram"][None])[0], atol=1e-3)
        assert psnr(torch.as_tensor(space["image"]), loop(space["sinogram"])) > 35


def test_a_loop_across_slices_is_not_exported(tmp_path):
    with pytest.raises(lf.InputError, match="across_slices"):
        export_filter(lf.FilterLoop(FEW, across_slices=True), "torch", tmp_path / "a.pt2")


def test_a_loop_that_diverges_returns_its_best_round():
    geometry, phantom = lf.ParallelGeometry(32, np.radians(np.arange(40) * 3.0)), lf.data.shepp_logan(0.45)
    sinogram, truth = phantom.sinogram(geometry), phantom.image(geometry)
    loop = lf.FilterLoop(geometry, 16, denoiser=lambda images: images + 3 * (images - images.roll(1, -1)))
    unwatched = loop(sinogram.clone().requires_grad_()).detach()
    with torch.no_grad():
        watched = loop(sinogram)
    assert (unwatched - truth).norm() > 1000 * truth.norm() > 100 * (watched - truth).norm()
