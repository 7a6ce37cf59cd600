"""Fit the pitch of a helix, the lean of a laminography, and the axis of these and of a table of vectors."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from scipy.spatial.transform import Rotation

from learnfbp.scans.alignment.calibration.binned_views import BinnedViews, read_binned_views
from learnfbp.scans.alignment.calibration.fit import Fit, fit, likeliest
from learnfbp.scans.alignment.calibration.residual import Path, Residual
from learnfbp.scans.block import Block
from learnfbp.scans.opening.beam import path_of
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers import Cone
from learnfbp.system.checks import InputError

_PASSAGES = 2  # On a helical path, the fit takes this many times the views that see one voxel.
# The fit starts from the best of these multiples. None is larger, since a steeper helix explains any views better.
_PITCH_FACTORS = (1, -1, 0.5, -0.5)
_AXIS_SLIPS = (-1, 1, -2, 2, -3, 3, -4, 4)  # In bins. No single rows give vectors a first axis, so these are tried.
# Common mistakes in a table of vectors, and the function that undoes each.
_MISTAKES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "the step to the next row negated": lambda table: table * np.repeat([1, 1, 1, -1], 3),
    "the step to the next cell negated": lambda table: table * np.repeat([1, 1, -1, 1], 3),
    "both steps negated": lambda table: table * np.repeat([1, 1, -1, -1], 3),
    "the two steps swapped": lambda table: table[:, np.r_[0:6, 9:12, 6:9]],
    "the views in reverse order": lambda table: table[::-1],
}


class Setup(NamedTuple):
    """All numbers of a path: the `cone` with its pitch, its lean or its vectors, the views' angles, and the axis."""

    cone: Cone
    angles: np.ndarray
    axis: float

    def with_axis(self, axis: float) -> "Setup":
        """Return the path with another axis. Vectors have their detector moved sideways for that."""
        if self.cone.vectors is None:
            return self._replace(axis=axis)
        vectors = self.cone.vectors.copy()
        vectors[:, 3:6] -= (axis - self.axis) * vectors[:, 6:9]
        return Setup(self.cone._replace(vectors=vectors), self.angles, axis)

    def directions(self) -> list["Setup"]:
        """Return this path, and the one that turns the other way but moves the object over the rows as this one does.

        Parallel rays show no direction, since the other one gives the mirror image.
        """
        other = Setup(self.cone._replace(pitch=-self.cone.pitch, lean=-self.cone.lean), -self.angles, self.axis)
        return [self] if self.cone.parallel or self.cone.vectors is not None else [self, other]

    def slips(self) -> Iterator["Setup"]:
        """Yield this path, and those that it may have been meant for: with other signs, or other conventions."""
        lean, other = self.cone.lean, math.copysign(math.pi / 2, self.cone.lean) - self.cone.lean
        for factor in _PITCH_FACTORS if self.cone.pitch else (1,):
            for own in (lean, -lean, other, -other) if lean else (0.0,):
                yield self._replace(cone=self.cone._replace(pitch=factor * self.cone.pitch, lean=own))


def _flattened(binned: BinnedViews, scan: Scan, axis: float) -> BinnedViews:
    """Resample the bins of a curved detector onto the flat one that touches it at the axis."""
    assert scan.fan and scan.detector_spacing
    (rows, _, cells), pitch = binned.values.shape, scan.detector_spacing / scan.fan[1]
    middles = (np.array([cells, rows]) - 1) / 2
    across, down = (np.array([axis, scan.middle_row]) - binned.middle) / binned.bin + middles
    fan = np.arctan((np.arange(cells) - across) * binned.bin[0] * pitch)
    places = np.broadcast_arrays(
        down + (np.arange(rows)[:, None] - down) * np.cos(fan), across + fan / pitch / binned.bin[0]
    )
    views = [scipy.ndimage.map_coordinates(view, places, mode="nearest") for view in binned.values.swapaxes(0, 1)]
    return binned._replace(values=np.stack(views, axis=1))


def _busiest_views(sample: Block, count: int) -> range:
    """Return the `count` consecutive views that show most, since a helix may pass much air."""
    totals = np.convolve(sample.values.var(2).sum(0), np.ones(count), "valid")
    return range(first := int(totals.argmax()), first + count)


class PathViews:
    """Some binned projections of a scan on any path, against which a `Setup` is measured and fitted."""

    def __init__(self, scan: Scan, sample: Block, nominal: Setup) -> None:
        self._scan, self._views = scan, sample.views
        geometry = self._geometry(nominal)
        among = _busiest_views(sample, min(geometry.views, _PASSAGES * geometry.at_a_voxel.views))
        binned = read_binned_views(scan, sample, nominal.angles, nominal.axis, None, among)
        self.binned = _flattened(binned, scan, nominal.axis) if nominal.cone.curved else binned
        self._residual = Residual(self.binned)
        self.turns_in_a_passage = geometry.at_a_voxel.arc / (2 * math.pi)
        self.spacing = geometry.axis_spacing

    def _geometry(self, setup: Setup) -> Any:
        return path_of(self._scan, setup.cone._replace(curved=False), self._views, setup.angles, setup.axis)

    def path(self, setup: Setup) -> Path:
        """Return the vectors of a setup. Those of a table are turned, so that their axis is z."""
        geometry, (rows, _, cells) = self._geometry(setup), self._scan.shape
        parts = geometry.vectors().reshape(-1, 4, 3)
        parts[:, 1] -= (cells - 1) / 2 * parts[:, 2] + (rows - 1) / 2 * parts[:, 3]
        if setup.cone.vectors is not None:
            parts = parts @ Rotation.align_vectors([0, 0, 1], geometry.orbit.axis.numpy())[0].as_matrix().T
        return Path(parts.reshape(-1, 12), geometry.has_parallel_rays)

    def misfit(self, setup: Setup) -> float:
        """Return the share of the views' variance that a setup leaves unexplained, or infinity if it is impossible."""
        with suppress(InputError):
            return self._residual.misfit(self.path(setup))
        return math.inf

    def _fitted(self, start: Setup, names: Sequence[str]) -> tuple[Setup, Fit]:
        parameters = _PathParameters(self, start, names)
        slips = np.outer(_AXIS_SLIPS, self.binned.bin[:1]) if start.cone.vectors is not None else ()
        found = fit(self.binned, parameters, list(slips))
        return parameters.setup(found.shifts), found

    def _likeliest(self, setups: Sequence[Setup]) -> Setup:
        """Return the first setup, unless another has a clearly lower misfit."""
        return setups[likeliest([self.misfit(one) for one in setups]) if len(setups) > 1 else 0]

    def best(self, nominal: Setup, names: Sequence[str]) -> tuple[Setup, Fit]:
        """Fit the parameters `names`, from the likeliest slip in the nominal path."""
        start = self._likeliest(self._likeliest(list(nominal.slips())).directions())
        setup, found = self._fitted(start, names)
        other = self._likeliest(setup.directions())  # Errors of the other numbers may have hidden the direction.
        return (setup, found) if other is setup else self._fitted(other, names)

    def likeliest_mistake(self, setup: Setup) -> tuple[str, float]:
        """Return the common mistake in a table of vectors whose mending explains most, and the misfit without it."""
        assert setup.cone.vectors is not None
        misfits = {
            words: self.misfit(setup._replace(cone=setup.cone._replace(vectors=mended(setup.cone.vectors))))
            for words, mended in _MISTAKES.items()
        }
        return min(misfits.items(), key=lambda pair: pair[1])


class _PathParameters:
    faint = ""

    def __init__(self, views: PathViews, nominal: Setup, names: Sequence[str]) -> None:
        self._views, self._nominal, self.names = views, nominal, names
        reach = views.binned.middle[0] + abs(nominal.axis - views.binned.middle[0])
        self._units = {"pitch": 2 * views.spacing / (views.turns_in_a_passage or 1), "lean": 1 / reach}

    def setup(self, shifts: np.ndarray) -> Setup:
        by_name, cone = dict(zip(self.names, shifts.tolist(), strict=True)), self._nominal.cone
        changes = {name: getattr(cone, name) + by_name.get(name, 0) * unit for name, unit in self._units.items()}
        moved = self._nominal._replace(cone=cone._replace(**changes))
        return moved.with_axis(moved.axis + by_name.get("axis", 0))

    def path(self, shifts: np.ndarray) -> Path:
        return self._views.path(self.setup(shifts))
