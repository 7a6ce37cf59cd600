"""Estimate the axis of a helix, a laminography or a table of vectors, and check the path's signs against the data."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from learnfbp.estimation import is_truncated
from learnfbp.geometry import Geometry, ParallelGeometry, VectorGeometry
from learnfbp.scans.alignment.axis import Axis, is_sure
from learnfbp.scans.alignment.coarse_fit import CoarseViews
from learnfbp.scans.alignment.helix import fit_helix, rows_seen_twice
from learnfbp.scans.alignment.mirror import FAILED, Estimate, mirror_axis
from learnfbp.scans.alignment.orbit import is_full_circle
from learnfbp.scans.alignment.rays import Rays, cell_pitch, fallback_axis, uncertain_axis
from learnfbp.scans.block import Block
from learnfbp.scans.decision import Decision, together
from learnfbp.scans.opening.beam import path_of
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers import Cone
from learnfbp.system.checks import InputError

_BETTER = 2  # One path is clearly better than another if its misfit is this many times smaller.
_POOR_FIT = 0.02  # A path that leaves this share of the views' power unexplained is likely wrong.
# Common mistakes in a table of vectors, and the function that undoes each.
_MISTAKES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "the step to the next row negated": lambda table: table * np.repeat([1, 1, 1, -1], 3),
    "the step to the next cell negated": lambda table: table * np.repeat([1, 1, -1, 1], 3),
    "both steps negated": lambda table: table * np.repeat([1, 1, -1, -1], 3),
    "the two steps swapped": lambda table: table[:, np.r_[0:6, 9:12, 6:9]],
    "the views in reverse order": lambda table: table[::-1],
}


def _signed(name: str, value: float, unit: str, own: float, opposite: float) -> Decision[int]:
    """Return the sign, 1 or -1, for a parameter, from the misfit with its `own` value and with the `opposite`."""
    if opposite * _BETTER < own:
        caveat = "If the angles should turn the other way instead, the images are mirrored."
        warning = f"The views fit a {name} of {-value:g}{unit}, and not {value:g}, so that is used. {caveat}"
        return Decision(-1, f"{name.capitalize()}: {-value:g}{unit}, with the sign that the views ask for.", warning)
    answer = "confirm" if own * _BETTER < opposite else "cannot tell"
    return Decision(1, f"{name.capitalize()}: {value:g}{unit}. The views {answer} its sign.")


def _of_a_helix(helix: Any, read: Callable[[int, int], Block], is_given: bool) -> tuple[Estimate, Decision[int]]:
    rows = rows_seen_twice(helix)
    values = np.concatenate([read(row, row + 1).values for row in rows])
    own, opposite = (fit_helix(helix.replace(pitch=sign * helix.pitch), rows, values, is_given) for sign in (1, -1))
    sign = _signed("pitch", helix.pitch, "", own.mismatch, opposite.mismatch)
    best = own if sign.value > 0 else opposite
    if best.mismatch > _POOR_FIT * values.var():
        warning = (
            "The lines that this helix measures twice differ. Likely the pitch, the angles or their direction is wrong."
        )
        sign = sign._replace(warning=f"{sign.warning}\n{warning}".strip())
    return best.axis, sign


def _middle_of_the_mean(sample: Block, angles: np.ndarray) -> Estimate:
    """Find the axis from the mean view of a full turn, which is symmetric about the axis even if that leans."""
    if not is_full_circle(angles):
        return FAILED
    means = ParallelGeometry(1, angles / 2).view_weights() @ sample.values
    return mirror_axis(means, means)


def _about_vectors(views: CoarseViews, path: VectorGeometry) -> Decision[None]:
    """Warn if the vectors do not fit the views. They are not mended, since the possible mends mirror each other."""
    own, others = views.misfit(path), {}
    for words, turned in _MISTAKES.items():
        with suppress(InputError):
            others[words] = views.misfit(path.replace(vectors=turned(path.vectors())))
    if others and others[best := min(others, key=others.__getitem__)] * _BETTER < own:
        return Decision(None, warning=f"The views fit the vectors far better with {best}. Check the table.")
    if own > _POOR_FIT:
        return Decision(None, warning="No object explains the views along these vectors. Check their order and units.")
    return Decision(None, "Vectors: a coarse volume explains the views along them.")


def estimate_path(
    scan: Scan,
    sample: Block,
    read: Callable[[int, int], Block],
    angles: np.ndarray,
    given: float | None,
    like: Geometry | None,
) -> Decision[Rays]:
    """Return the rays of a path: its axis, and its cone with checked signs. `read` gives rows as line integrals."""
    assert scan.cone is not None
    cone, is_wide, cells = scan.cone, is_truncated(torch.from_numpy(sample.values)), scan.shape[2]

    def path(own: Cone, axis: float) -> Any:
        return path_of(scan, own, sample.views, angles, axis)

    if cone.vectors is not None:
        if given is not None:
            raise InputError("--vectors gives the whole geometry. Leave out --axis.")
        vectors = path(cone, 0)
        _, note, warning = _about_vectors(CoarseViews(scan, sample.views, vectors), vectors)
        return Decision(Rays(angles, Axis(vectors.axis), 0.0, is_wide, cone), note, warning)

    fallback, decisions = fallback_axis(scan, given, like), list[Decision[Any]]()
    if cone.pitch:
        helix = path(cone._replace(lean=0.0), fallback if given is None else given)
        found, sign = _of_a_helix(helix, read, given is not None)
        cone, decisions = cone._replace(pitch=cone.pitch * sign.value), [sign]
    else:
        found = _middle_of_the_mean(sample, angles)
    if given is not None:
        axis = Decision(Axis(given))
    elif is_sure(found, cells):
        axis = Decision(Axis(round(float(found.axis), 2)), f"Axis: found at cell {found.axis:.2f}.")
    else:
        axis = uncertain_axis(found, fallback, cells)
    if cone.lean:
        own, opposite = (path(cone._replace(lean=sign * cone.lean), axis.value.cell) for sign in (1, -1))
        views = CoarseViews(scan, sample.views, own)
        sign = _signed("lean", math.degrees(cone.lean), " degrees", views.misfit(own), views.misfit(opposite))
        cone = cone._replace(lean=cone.lean * sign.value)
        decisions += [Decision(None, "The axis leans towards the source, as in laminography."), sign]
    return together(Rays(angles, axis.value, cell_pitch(scan), is_wide, cone), axis, *decisions)
