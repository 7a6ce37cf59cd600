"""Learn the angles of a few views, and score them beside evenly spread ones.

python scripts/study.py angles [--views 12] [--models fbp unet] [KEY=VALUE ...]

Each model is trained twice in the same way, once on each set of angles. The keys are those of `learnfbp train`.
"""

import argparse
import math

import numpy as np
from matplotlib.figure import Figure

from learnfbp.cli import configured_fitter
from learnfbp.training import Fitter, learned_angles, mean_loss


def main(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--views", type=int, default=12)
    parser.add_argument("--models", nargs="+", default=["fbp"])
    parser.add_argument("keys", nargs="*")
    given = parser.parse_intermixed_args()
    for name in given.models:
        figure = Figure(figsize=(8, 4.2), layout="constrained")
        for family, panels in zip(("fibres", "ellipses"), figure.subplots(2, 4), strict=True):
            even = configured_fitter([f"data={family}", f"model={name}", f"geometry.angles={given.views}", *given.keys])
            angles = learned_angles(even)
            fitters = {"even": even, "learned": Fitter(even.data.at_angles(angles), even.model, even.settings)}
            truth, errors = even.data.truths("test", [1])[0], {}
            for panel, (label, fitter) in zip(panels[1:], fitters.items(), strict=False):
                model = fitter.fit("adam")
                errors[label] = mean_loss(model, fitter.data.examples("test"))
                panel.imshow(model(fitter.data.batch("test", [1]).noisy)[0], "gray", vmin=0, vmax=1)
                panel.set_title(f"{label} views")
            panels[0].imshow(truth, "gray", vmin=0, vmax=1)
            panels[3].plot(np.outer([-1, 1], -np.sin(angles)), np.outer([-1, 1], np.cos(angles)), "k", linewidth=0.7)
            panels[0].set_title(family), panels[3].set(title="the learned rays", aspect=1)
            for panel in panels:
                panel.set_axis_off()
            gain = 10 * math.log10(errors["even"] / errors["learned"])
            print(
                f"{name} on {family}: {gain:.2f} dB from the angles {np.degrees(angles).round(1).tolist()}", flush=True
            )
        figure.savefig(given.output / f"angles-{name}.png", dpi=90)
