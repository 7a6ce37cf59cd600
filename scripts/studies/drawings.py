"""Draw each geometry from its own numbers."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import learnfbp as lf

_RAY, _DETECTOR, _IMAGE = "tab:orange", "tab:blue", "0.55"
_ANGLE = math.radians(30)
_CONE = lf.ConeGeometry(16, 72, 14, 10, source_axis=1.7, source_detector=3.0, detector_spacing=0.17, slices=12)
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def _slice(axes: Any, geometry: Any, title: str) -> None:
    """Draw the first view of parallel rays or of a fan."""
    across, along = np.array([[math.cos(_ANGLE), math.sin(_ANGLE)], [-math.sin(_ANGLE), math.cos(_ANGLE)]])
    cells = geometry.cell_positions()[:, None]
    if geometry.has_source:
        starts, turns = -geometry.source_axis * along + 0 * cells, geometry.fan_angles()[:, None]
        lengths = geometry.source_detector / (1 if geometry.curved else np.cos(turns))
        ends = starts + lengths * (np.cos(turns) * along + np.sin(turns) * across)
        axes.plot(*starts[0], "o", color=_RAY)
        axes.annotate("source", starts[0], (6, 0), textcoords="offset points")
    else:
        starts, ends = cells * across - along, cells * across + along
    axes.add_patch(Rectangle((-0.5, -0.5), 1, 1, color="0.88"))
    axes.plot(*np.stack([starts, ends]).transpose(2, 0, 1), color=_RAY, linewidth=0.7)
    axes.plot(*ends.T, ".-", color=_DETECTOR)
    axes.annotate("cell 0", ends[0], (-12, -14), textcoords="offset points", color=_DETECTOR)
    for name, tip in (("x", (0.4, 0)), ("y", (0, 0.4))):
        axes.annotate(name, (0, 0), tip, arrowprops={"arrowstyle": "<-"}, ha="center", va="center")
    axes.set_title(title, y=0.93)
    axes.set(aspect="equal", xlim=(-1.9, 1.5), ylim=(-1.7, 1.7))
    axes.axis("off")


def slices() -> Figure:
    figure, fan = Figure(figsize=(9.6, 3.4), layout="constrained"), lf.FanGeometry(16, 1, 9, 1.7, 2.8, None, 0.28)
    shown = {
        "parallel": lf.ParallelGeometry(16, 1, 9, detector_spacing=0.17),
        "fan": fan,
        "fan, curved": fan.replace(curved=True),
    }
    for axes, (title, geometry) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        _slice(axes, geometry, title)
    return figure


def _path(axes: Any, geometry: Any, title: str, view: int) -> None:
    """Draw the source's path, the volume, and the detector in one view."""
    parts = geometry.vectors().reshape(-1, 4, 3)
    source, centre, cell_step, row_step = parts[view]
    corners = centre + _CORNERS @ np.stack([cell_step * geometry.detectors, row_step * geometry.rows])
    axes.plot(*parts[:, 0].T, color=_RAY, linewidth=1.5)
    axes.plot(*source, "o", color=_RAY)
    for corner in corners:
        axes.plot(*np.stack([source, corner]).T, color=_RAY, linewidth=0.5)
    axes.add_collection3d(Poly3DCollection([corners], facecolor=_DETECTOR, edgecolor=_DETECTOR, alpha=0.25))
    axes.text(*corners[0], "row 0, cell 0", color=_DETECTOR, ha="left", va="bottom")
    height = geometry.slices * geometry.pixel_size
    axes.bar3d(-0.5, -0.5, -height / 2, 1, 1, height, color=_IMAGE, alpha=0.2, edgecolor=_IMAGE, shade=False)
    axes.plot([0, 0], [0, 0], [-1.2, 1.4], "k--", linewidth=0.8)
    axes.text(0, 0, 1.45, "z")
    axes.set_title(title, y=0)
    axes.set(xlim=(-1.7, 1.7), ylim=(-1.7, 1.7), zlim=(-1.7, 1.7))
    axes.set_box_aspect((1, 1, 1), zoom=1.45)
    axes.view_init(18, -25)
    axes.axis("off")


def paths() -> Figure:
    figure, saddle = Figure(figsize=(12.8, 3.6), layout="constrained"), _CONE.vectors()
    saddle[:, [2, 5]] += 0.35 * np.sin(3 * np.array(_CONE.angles))[:, None] * [1, -0.75]
    shown = {
        "cone": (_CONE, 0),
        "helix": (_CONE.replace(angles=np.radians(np.arange(-540, 541, 5)), pitch=0.6, slices=24), 108),
        "laminography": (_CONE.replace(slices=3).leaned(_ANGLE), 0),
        "vectors for each view": (_CONE.leaned(0).replace(vectors=saddle), 2),
    }
    for index, (title, (geometry, view)) in enumerate(shown.items(), 1):
        _path(figure.add_subplot(1, len(shown), index, projection="3d"), geometry, title, view)
    return figure
