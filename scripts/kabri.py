"""Table 1 and Figures 1 to 9 of Kabri et al., as a page with plots and as CSV.

python scripts/kabri.py [--preset quick|paper] [--images DIR | --lodopab DIR] [Hydra overrides]
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import learnfbp as lf
from learnfbp.cli import configured_fitter, run_script
from learnfbp.evaluation import (
    Comparison,
    Page,
    compare,
    new_axes,
    plot_coefficients,
    plot_filters,
    plot_images,
    plot_losses,
    score,
    write_csv,
)
from learnfbp.training import Fitter

# Overrides for Table 1, overrides for the other figures, and the resolutions of the SVD and of the FBP figures.
PRESETS = {
    "quick": (["data.train_size=512", "data.test_size=128", "trainer.max_epochs=8"], 128, [16, 32, 64], 64),
    "paper": (["experiment=kabri"], 512, [32, 64, 128], 256),
}
PROTOCOL = ["model.interpolation=exact", "fit.exact_tolerance=1e-4"]
APPROACHES = {"svd/analytic": "i", "svd/adam": "ii", "analytic-clean-ramp": "iii", "adam": "iv"}
OTHERS = ["exact", "analytic", "analytic-fov", "ram-lak", "svd/tikhonov", "svd/truncated-svd"]


def examples(comparison: Comparison, names: list[str]) -> list[Figure]:
    """Show the first test image under some of the methods."""
    batch = comparison.fitter.data.batch("test", [0])
    return plot_images({name: comparison.models[name](batch.noisy[0]) for name in names}, batch.image[0], errors=False)


def table_1(page: Page, overrides: list[str], levels: list[float]) -> list[dict[str, Any]]:
    """Fit every approach at every noise level. Add the table, and Figures 2 and 4."""
    clean_ramp, rows, losses, pictures = None, [], [], []
    for noise, level in [("gaussian", 0.0), *((noise, level) for noise in ("gaussian", "uniform") for level in levels)]:
        print(f"Table 1: {noise} noise {level:g}", flush=True)
        fitter = configured_fitter([*PROTOCOL, *overrides, f"noise={noise}", f"noise.level={level}"])
        given = {}
        if clean_ramp is None:  # It serves all noise levels, so it is fitted once.
            given["exact"] = fitter.fit_as("exact", lf.FBP)
            clean_ramp = given["exact"].filter
        analytic = fitter.fit_as("analytic", lf.FBP).filter
        combined = replace(analytic, window=analytic.window * clean_ramp.window)
        given["analytic-clean-ramp"] = lf.FBP(fitter.data.geometry, combined, fitter.interpolation)
        result = compare(fitter, [*APPROACHES, *OTHERS], given)
        for name in [*APPROACHES, *OTHERS]:
            mse, psnr, ssim, _ = result.scores[name]
            row = {"noise": noise, "level": level, "method": name, "approach": APPROACHES.get(name, "")}
            rows.append(row | {"mse": mse, "psnr": psnr, "ssim": ssim})
            print(f"  {name:<22}{psnr:7.2f} dB  SSIM {ssim:.3f}  MSE {mse:.4e}", flush=True)
        losses.append(plot_losses(result, f"{noise} noise {level:g}"))
        pictures.append((examples(result, ["ram-lak", "svd/tikhonov", "svd/analytic", "adam"]), noise, level))

    page.heading("Table 1: PSNR in dB and SSIM on the test split")
    wide: dict[str, dict[str, str]] = {}
    for row in rows:
        label = f"{row['method']} ({row['approach']})".removesuffix(" ()")
        wide.setdefault(label, {"method": label})[f"{row['noise']} {row['level']:g}"] = (
            f"{row['psnr']:.2f} / {row['ssim']:.3f}"
        )
    page.table(list(wide.values()))
    page.heading("Figure 2: losses")
    page.figures(losses, "Adam's losses, and those of the closed forms.")
    page.heading("Figure 4: reconstructions")
    for cards, noise, level in pictures:
        page.figures(cards, f"With {noise} noise {level:g}.")
    return rows


def figure_1(page: Page, fitter: Fitter) -> None:
    """Plot the components of images and of noise along three singular vectors."""
    model, batches = lf.Spectral(fitter.data.geometry), list(fitter.data.batches("train", 512))
    values = model.spread(model.singular_values)
    signal = torch.cat([model.analyse(batch.image) for batch in batches])
    noise = torch.cat([model.invert(batch.noisy - batch.clean) * values for batch in batches])
    figures = []
    for rank in sorted({min(rank, len(values)) for rank in (5, 200, 4000)}):
        index = values.argsort(descending=True)[rank - 1]
        figure, axes = new_axes("component (image value, or sinogram value)", "images", f"n = {rank}", yscale="log")
        for name, part in (("<u, u_n>", signal[:, index]), ("<noise, v_n>", noise[:, index])):
            axes.hist(part, 30, alpha=0.6, label=f"{name}, variance {part.var():.2g}")
        axes.legend(fontsize=8)
        figures.append(figure)
    page.heading("Figure 1: components of images and noise")
    page.figures(figures, "The images' components shrink as n grows, and those of the noise do not.")


def resolutions(page: Page, small: list[str], sizes: list[int], large: int, folder: Path) -> list[dict[str, Any]]:
    """Add Figures 3, 5 and 6, and score models that are carried between resolutions."""
    print("Figures 3, 5 and 6", flush=True)
    fitter = configured_fitter([*small, f"geometry.image_size={large}"])
    filters = {name: fitter.fit_as(name, lf.FBP).filter for name in ("analytic", "analytic-fov", "adam", "ram-lak")}
    page.heading("Figure 3: analytic and learned filters")
    page.figures([plot_filters(filters)], f"At {large} x {large} pixels and noise 0.005.")

    fitters = {size: configured_fitter([*small, f"geometry.image_size={size}"]) for size in sizes}
    spectral = {f"{size} pixels": one.fit_as("svd/analytic", lf.Spectral) for size, one in fitters.items()}
    figure, axes = new_axes("n", "signal power (image value squared, times area)", xscale="log", yscale="log")
    for (size, one), model in zip(fitters.items(), spectral.values(), strict=True):
        signal_power = one.spectral_powers.signal / model.multiplicities / size**2
        axes.plot(model.multiplicities.cumsum(0), signal_power, lw=0.7, label=f"{size} pixels")
    axes.legend(fontsize=8)
    page.heading("Figure 5: spectral coefficients across resolutions")
    page.figures([plot_coefficients(spectral), figure], "Rescaled as in Remark 4, at noise 0.005.")

    filters = {}
    for views, fineness in ((64, 1), (256, 1), (512, 1), (256, 2)):
        rays = [f"geometry.angles={views}", f"geometry.detector_spacing={1 / (large * fineness)}"]
        fitter = configured_fitter([*small, "data.train_size=64", f"geometry.image_size={large}", *rays])
        filters[f"{views} views, {fitter.data.geometry.detectors} cells"] = fitter.fit_as("exact", lf.FBP).filter
    page.heading("Figure 6: optimal filters across resolutions")
    page.figures([plot_filters(filters)], f"The exact optimum at {large} x {large} pixels and noise 0.005.")

    rows = []
    for method in ("svd/analytic", "exact"):
        for size, one in fitters.items():
            one.fit_as(method, lf.Spectral if "svd" in method else lf.FBP).save(folder / f"{size}.npz")
        for size, one in fitters.items():
            models = {f"fitted at {other}": lf.load(folder / f"{other}.npz", one.data.geometry) for other in sizes}
            scores = {name: result.psnr for name, result in score(models, one.data).items()}
            rows.append({"method": method, "tested at": size, **scores})
    page.text("PSNR in dB of models that are carried to another resolution:")
    page.table(rows)
    return rows


def chest_slices(page: Page, small: list[str], chest: list[str], levels: list[float]) -> list[dict[str, Any]]:
    """Add Figures 7 to 9: models fitted to ellipses and to chest slices, both tested on chest slices."""
    print("Figures 7 to 9", flush=True)
    page.heading("Figures 7 to 9: another data set")
    rows = []
    for level in (0.0, *levels):
        ellipses, own = (configured_fitter([*small, *data, f"noise.level={level}"]) for data in ([], chest))
        given = {f"{name} on ellipses": ellipses.fit(name) for name in ("svd/analytic", "exact")}
        result = compare(own, ["svd/analytic", "exact", "ram-lak"], given)
        rows.append({"level": level, **{name: one.psnr for name, one in result.scores.items()}})
        page.figures(examples(result, sorted(result.models)), f"With Gaussian noise {level:g}.")
    page.text("PSNR in dB on the chest slices:")
    page.table(rows)
    return rows


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--preset", choices=PRESETS, default="quick", help="`paper` takes two to three hours")
    parser.add_argument("--images", type=Path, help="a folder of CT images, for Figures 7 to 9")
    parser.add_argument("--lodopab", type=Path, help="the LoDoPaB-CT folder, for the same")
    parser.add_argument("--levels", type=float, nargs="+", default=[0.005, 0.015, 0.03], help="noise levels, besides 0")
    parser.add_argument("--sizes", type=int, nargs="+", help="resolutions for Figure 5; Figures 3 and 6 take the last")
    parser.add_argument("overrides", nargs="*", help="Hydra overrides, as for `learnfbp train`")
    arguments = parser.parse_args()
    overrides, count, sizes, large = PRESETS[arguments.preset]
    if arguments.sizes:
        sizes, large = arguments.sizes, arguments.sizes[-1]
    small = [f"data.train_size={count}", "data.test_size=64", "data.validation_size=32", "trainer.max_epochs=16"]
    small += [*PROTOCOL, *arguments.overrides, "noise.level=0.005"]
    root = arguments.images or arguments.lodopab
    chest = [f"data={'images' if arguments.images else 'lodopab'}", f"data.root='{root}'"]
    if root:
        configured_fitter([*small, *chest]).data.source.count("test")  # Fail before the long part.

    page = Page("Kabri et al.: learned spectral regularisation and learned FBP")
    page.text(f"Preset {arguments.preset}: {' '.join(overrides + arguments.overrides)}")
    write_csv(table_1(page, overrides + arguments.overrides, arguments.levels), arguments.output / "table1.csv")
    page.write(arguments.output / "index.html")
    figure_1(page, configured_fitter(small))
    with tempfile.TemporaryDirectory() as folder:
        write_csv(resolutions(page, small, sizes, large, Path(folder)), arguments.output / "resolutions.csv")
    if root:
        write_csv(chest_slices(page, small, chest, arguments.levels), arguments.output / "chest.csv")
    else:
        page.text("Figures 7 to 9 need CT images: pass --images or --lodopab.")
    page.write(arguments.output / "index.html")


if __name__ == "__main__":
    run_script(main, __doc__)
