"""The convergence rates and Figures 5.1, 5.2 and 5.4 to 5.6 of Rieder and Schneck, as a page and as CSV.

python scripts/rieder_schneck.py
"""

import argparse
import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import learnfbp as lf
from learnfbp import metrics
from learnfbp.cli import run_script
from learnfbp.data import Phantom, smooth_ellipses, two_rectangles
from learnfbp.evaluation import Page, new_axes, plot_images, write_csv

GRID = lf.ParallelGeometry(201, 1, pixel_size=0.01)  # The points (i / 100, j / 100) of equation (5.2).
DISC = torch.from_numpy(np.hypot(*GRID.pixel_positions()) <= 1)
DOUBLINGS = (25, 50, 100, 200, 400)
# The order in theory, the variable, the samplings (q, p), and the arguments of FBP.
RATES: dict[str, tuple[float, str, list[tuple[int, int]], dict[str, Any]]] = {
    "Shepp-Logan, nearest": (1.5, "q", [(q, 3 * q) for q in DOUBLINGS], {"interpolation": "nearest"}),
    "Shepp-Logan, linear": (2.0, "q", [(q, 3 * q) for q in DOUBLINGS], {}),
    "modified Shepp-Logan, linear": (2.5, "q", [(q, 3 * q) for q in DOUBLINGS], {"filter": "modified-shepp-logan"}),
    "Figure 5.1": (2.5, "p", [(math.floor(p ** (5 / 3)), p) for p in range(10, 71, 5)], {"interpolation": "nearest"}),
    "Figure 5.2": (
        1.5,
        "q",
        [(q, math.floor(3 * q**0.6)) for q in DOUBLINGS],
        {"interpolation": "nearest", "angular_interpolation": True},
    ),
}


def reconstruct(phantom: Phantom, q: int, p: int, grid: lf.ParallelGeometry = GRID, **options: Any) -> torch.Tensor:
    """Reconstruct from p views of 2q + 1 exact samples across the unit disc."""
    geometry = grid.replace(angles=p, detectors=2 * q + 1, detector_spacing=1 / q, axis=q)
    return lf.FBP(geometry, **{"filter": "shepp-logan", **options})(phantom.sinogram(geometry, torch.float64))


def order(steps: list[int], errors: list[float]) -> float:
    """Return the negative slope of a least-squares line on logarithmic axes."""
    return -float(np.polyfit(np.log(steps), np.log(errors), 1)[0])


def log_axes(variable: str, title: str) -> tuple[Figure, Any]:
    """Return logarithmic axes for an error over q or p."""
    label = {"q": "q (cells per unit length)", "p": "p (views)"}[variable]
    figure, axes = new_axes(label, "relative error", title, xscale="log", yscale="log")
    ticks = DOUBLINGS if variable == "q" else (10, 20, 40, 70)
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_xticks([], minor=True)
    return figure, axes


def rates(page: Page) -> list[dict[str, Any]]:
    """Measure the orders of (1.3) and of Figures 5.1 and 5.2."""
    phantom, rows, summary, figures = smooth_ellipses(), [], [], []
    truth = phantom.image(GRID, dtype=torch.float64)
    for name, (theory, variable, samplings, options) in RATES.items():
        errors = [
            float(metrics.relative_l2_error(reconstruct(phantom, *qp, **options), truth, DISC)) for qp in samplings
        ]
        steps = [q if variable == "q" else p for q, p in samplings]
        rows += [{"scheme": name, "q": q, "p": p, "l2": error} for (q, p), error in zip(samplings, errors, strict=True)]
        summary.append({"scheme": name, "in": variable, "theory": theory, "measured": order(steps, errors)})
        print(f"{name}: order {summary[-1]['measured']:.2f} in {variable}, and {theory} in theory", flush=True)
        figure, axes = log_axes(variable, name)
        axes.plot(steps, errors, "o-", label=f"measured order {summary[-1]['measured']:.2f}")
        axes.plot(steps, errors[-1] * (np.array(steps) / steps[-1]) ** -theory, "k:", label=f"order {theory:g}")
        axes.legend()
        figures.append(figure)
    page.heading("Orders of convergence")
    page.table(summary)
    page.figures(figures, "The relative L2 error (5.2) for the phantom (5.1).")
    return rows


def rectangles(page: Page) -> list[dict[str, Any]]:
    """Compare FBA and MFBA on the two rectangles."""
    phantom, fine = two_rectangles(), GRID.replace(image_size=801, pixel_size=0.0025)
    algorithms, corner = {"FBA": False, "MFBA": True}, (slice(100, 340), slice(420, 660))
    images = {
        name: reconstruct(phantom, 50, 150, fine, angular_interpolation=on)[corner] for name, on in algorithms.items()
    }
    page.heading("Figures 5.4 and 5.5: close-ups")
    page.figures(plot_images(images, phantom.image(fine)[corner]), "Shepp-Logan, linear, q = 50 and p = 150.")

    truth, rows, steps = phantom.image(GRID), [], list(range(25, 201, 25))
    figure, axes = log_axes("q", "")
    for name, on in algorithms.items():
        results = torch.stack([reconstruct(phantom, q, 3 * q, angular_interpolation=on) for q in steps])
        l2 = metrics.relative_l2_error(results, truth, DISC).tolist()
        bv = metrics.relative_bv_error(results, truth, GRID.pixel_size, DISC).tolist()
        rows += [{"algorithm": name, "q": q, "l2": a, "bv": b} for q, a, b in zip(steps, l2, bv, strict=True)]
        for norm, errors in (("L2", l2), ("BV", bv)):
            label = f"{name}, {norm}, order {order(steps, errors):.2f}"
            axes.plot(steps, errors, "o-" if on else "s--", label=label)
            print(f"{label}: {', '.join(f'{error:.4f}' for error in errors)}")
    axes.legend(fontsize=8)
    page.heading("Figure 5.6: errors in the L2 and BV norms")
    page.figures([figure], "The two rectangles, with p = 3q.")
    return rows


def main(parser: argparse.ArgumentParser) -> None:
    folder, page = parser.parse_args().output, Page("Rieder and Schneck: convergence of filtered back projection")
    write_csv(rates(page), folder / "rates.csv")
    write_csv(rectangles(page), folder / "rectangles.csv")
    page.write(folder / "index.html")


if __name__ == "__main__":
    run_script(main, __doc__)
