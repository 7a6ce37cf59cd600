import numpy as np
import pytest
import torch

import learnfbp as lf
from learnfbp import metrics
from learnfbp.data import DataModule, Ellipses, GaussianNoise, ImageFolder, LoDoPaB, PoissonNoise, lodopab_geometry
from learnfbp.evaluation import compare, score
from learnfbp.operators import portable_call
from learnfbp.training import FitSettings, Fitter, ModelSettings, TrainerSettings, mean_loss


def loss(model, data, split="train"):
    return mean_loss(model, data.batches(split))


@pytest.mark.parametrize("per_angle", [False, True])
def test_exact_equals_dense_least_squares(per_angle, small_data):
    data = small_data(size=8, views=5, train_size=40)
    fitter = Fitter(data, ModelSettings(per_angle=per_angle), FitSettings(exact_tolerance=1e-9, exact_steps=500))
    model, batch = fitter.fit("exact"), data.batch("train", range(40))
    units = torch.eye(model.window.numel(), dtype=torch.float64).reshape(-1, 1, *model.window.shape)
    design = model.plan(batch.noisy.double(), units).flatten(1).T
    best = (
        design
        @ torch.linalg.lstsq(design, batch.image.double().flatten()[:, None], rcond=1e-9, driver="gelsd").solution
    )
    assert loss(model, data) == pytest.approx(float((best.flatten() - batch.image.flatten()).square().mean()), rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "others"),
    [
        ("fbp", ["adam", "analytic", "analytic-clean-ramp", "analytic-fov", "tuned-window", "ram-lak"]),
        ("svd", ["adam", "analytic-expected"]),
    ],
)
def test_nothing_is_below_exact_on_the_training_split_and_adam_comes_close(kind, others, small_data):
    data = small_data(train_size=256)
    fitter = Fitter(data, ModelSettings(kind), trainer=TrainerSettings(max_epochs=30))
    least, losses = loss(fitter.fit("exact"), data), {name: loss(fitter.fit(name), data) for name in others}
    assert least <= min(losses.values())
    assert 10 * np.log10(losses["adam"] / least) < 0.05


@pytest.mark.parametrize(("pixel", "brightness"), [(1e-4, 1e-6), (50.0, 1e3)])
def test_adam_converges_in_any_unit(pixel, brightness):
    class Scaled(Ellipses):
        def images(self, *arguments):
            return brightness * super().images(*arguments)

    data = DataModule(
        Scaled(64, 8, 8), lf.ParallelGeometry(16, 24, pixel_size=pixel), GaussianNoise(pixel * brightness)
    )
    fitter = Fitter(data, trainer=TrainerSettings(max_epochs=100))
    assert (
        loss(fitter.fit("adam"), data)
        < 1.02 * loss(fitter.fit("exact"), data)
        < 0.8 * loss(fitter.fit("ram-lak"), data)
    )


@pytest.mark.parametrize("kind", ["fbp", "svd"])
def test_the_papers_protocol_starts_from_zero(kind, small_data):
    data = small_data()
    fitter = Fitter(data, ModelSettings(kind), FitSettings(0.1, plain=True), TrainerSettings(max_epochs=20))
    fitter.fit("adam")
    curve = fitter.histories["adam"].train
    assert curve[0][1] == pytest.approx(loss(lambda g: torch.zeros(len(g), 16, 16), data), rel=0.2)
    assert curve[-1][1] < curve[0][1] / 2


def test_analytic_is_equation_17(small_data):
    data = small_data(train_size=40)
    model, batch = Fitter(data, ModelSettings(per_angle=True)).fit("analytic"), data.batch("train", range(40))
    clean, noisy = (np.fft.rfft(part.double().numpy(), model.plan.length) for part in (batch.clean, batch.noisy))
    # With Gamma, it is the regression of the clean spectrum on the noisy one.
    np.testing.assert_allclose(
        model.window, (clean * noisy.conj()).real.sum(0) / (np.abs(noisy) ** 2).sum(0), atol=1e-3
    )


def test_the_table_of_optima_at_full_size():
    data = DataModule(Ellipses(128, 32, 64), lf.ParallelGeometry(64, 256), GaussianNoise(0.015))
    names = ["ram-lak", "analytic", "tuned-window", "analytic-fov", "exact"]
    fitter = Fitter(data, ModelSettings(interpolation="exact"))  # The figures are those of Kabri et al.'s protocol.
    psnr = {name: one.psnr for name, one in compare(fitter, names).scores.items()}
    assert sorted(names, key=psnr.get) == names
    assert psnr["exact"] - psnr["ram-lak"] == pytest.approx(2, abs=0.3)
    assert psnr["exact"] - psnr["analytic-fov"] < 0.15


def test_the_predicted_risk_7_and_the_smoothing_13_agree_with_simulation(small_data):
    data = small_data(level=0.03, train_size=1024)
    fitter = Fitter(data, ModelSettings("svd"))
    model, signal = fitter.fit("analytic-expected"), fitter.spectral_powers.signal
    noise, squares = 0.03**2 * model.multiplicities, model.singular_values**2
    assert loss(model, data) == pytest.approx(
        float((noise * signal / (squares * signal + noise)).sum() / 256), rel=0.01
    )
    smoothed = model.pool(model.analyse(model(data.batch("train", range(1024)).noisy)).square().mean(0))
    ratio = smoothed / (squares * signal / (squares * signal + noise) * signal)
    assert ratio.mean() == pytest.approx(1, abs=0.02) and (ratio - 1).abs().max() < 0.2


def test_the_error_vanishes_with_the_noise(small_data):
    losses = [
        loss(Fitter(data := small_data(level)).fit("svd/analytic"), data, "test") for level in (1e-2, 1e-3, 1e-4, 1e-5)
    ]
    assert losses == sorted(losses, reverse=True) and losses[-1] < 1e-4 * losses[0]


def test_with_few_views_the_null_space_is_what_remains(small_data):
    data = small_data(level=0, views=4)
    model, images = Fitter(data).fit("svd/analytic"), data.batch("train", range(64)).image
    assert loss(model, data) == pytest.approx(
        float((images - model.synthesise(model.analyse(images))).square().mean()), rel=1e-3
    )


def test_a_filter_from_one_patient_beats_the_published_baseline_on_the_official_sample(real_data, lodopab_root):
    source = ImageFolder(real_data / "lidc" / "0001", train_size=16)
    data = DataModule(source, lodopab_geometry(), PoissonNoise(4096, 81.35858), simulation_size=1000)
    model, official = Fitter(data, fit=FitSettings(exact_tolerance=0.05)).fit("exact"), LoDoPaB(lodopab_root, True)
    assert metrics.psnr(model(official.observations("test", [0])), official.images("test", [0], 362)) > 28.61


@pytest.mark.slow
def test_a_bank_beats_any_single_filter_and_knows_its_limits(small_data, tmp_path):
    data = small_data(level=0.03, size=32, views=48, train_size=128)
    fitter = Fitter(data, ModelSettings("bank"), FitSettings(pixel_steps=400), TrainerSettings(max_epochs=2))
    fitter.fit("adam").save(tmp_path / "bank.npz")
    bank, noisy = lf.load(tmp_path / "bank.npz"), data.batch("test", range(4)).noisy
    scores = score({"bank": bank, "exact": fitter.fit("exact")}, data)
    assert scores["bank"].psnr > scores["exact"].psnr + 0.7
    with pytest.warns(lf.LearnFBPWarning, match="above.*noise"):
        bank(GaussianNoise(0.08)(noisy))
    with pytest.warns(lf.LearnFBPWarning) as caught:
        bank(noisy / 10)
    assert any("below" in str(one.message) and "values" in str(one.message) for one in caught)
    with pytest.raises(lf.InputError, match="views of its training"):
        lf.load(tmp_path / "bank.npz", data.geometry.replace(angles=39))
    with pytest.raises(lf.InputError, match="not one linear filter"):
        lf.FBP(data.geometry, tmp_path / "bank.npz")


def test_an_untrained_bank_is_ram_lak():
    geometry, sinogram = lf.ParallelGeometry(12, 9), torch.rand(2, 3, 9, 19)
    torch.testing.assert_close(lf.FilterBank(geometry)(sinogram), lf.FBP(geometry)(sinogram), atol=1e-4, rtol=0)


def test_measured_data_is_projected_only_for_the_fits_that_read_it(monkeypatch):
    class Measured(Ellipses):
        geometry = lf.ParallelGeometry(12, 16)

        def observations(self, split, indices):
            return portable_call(lf.Radon(self.geometry), self.images(split, indices, 12))

    fitter = Fitter(DataModule(Measured(8, 4, 4), Measured.geometry, GaussianNoise()), trainer=TrainerSettings(2))
    monkeypatch.setattr(lf.Radon, "forward", lambda *_: 1 / 0)
    assert compare(fitter, ["adam", "tuned-window", "auto"]).scores["adam"].psnr > 15
    with pytest.raises(ZeroDivisionError):
        fitter.fit("analytic")


def test_each_loss_is_lowest_for_the_fit_that_minimised_it(small_data):
    data = small_data(level=0.05)
    sinograms, truths = data.example_batch("train", range(64))
    mse, l1 = (Fitter(data, fit=FitSettings(loss=loss)).fit("adam")(sinograms) - truths for loss in ("mse", "l1"))
    assert mse.square().mean() < l1.square().mean() and l1.abs().mean() < mse.abs().mean()
