"""Draw the picture of the README.

python scripts/readme_picture.py
"""

import argparse

from matplotlib.figure import Figure

import learnfbp as lf
from learnfbp import metrics
from learnfbp.cli import run_script
from learnfbp.data import GaussianNoise, shepp_logan
from learnfbp.evaluation import line_style


def main(parser: argparse.ArgumentParser) -> None:
    folder, geometry, phantom = parser.parse_args().output, lf.ParallelGeometry(256, 360), shepp_logan(0.5)
    sinogram, truth = GaussianNoise(0.012)(phantom.sinogram(geometry)), phantom.image(geometry, oversampling=3)
    figure = Figure(figsize=(10, 3.1), layout="constrained")
    *panels, curves = figure.subplots(1, 3, width_ratios=(1, 1, 1.15))
    for axes, name in zip(panels, ("ram-lak", "auto"), strict=True):
        fbp = lf.FBP(geometry, name)
        image, used = fbp(sinogram), fbp.filter_for(sinogram)
        shown = axes.imshow(image, "gray", vmin=0, vmax=0.6)
        axes.set(title=f"{name}: {metrics.psnr(image, truth):.1f} dB", xticks=[], yticks=[])
        curves.plot(used.frequencies, used.frequencies * used.window, **line_style(name))
    figure.colorbar(shown, ax=panels, label="value", extend="max")
    curves.set(title="their filters", xlabel="frequency (cycles per image width)", ylabel="filter (per image width)")
    curves.legend()
    figure.savefig(folder / "filters.png", dpi=100)


if __name__ == "__main__":
    run_script(main, __doc__)
