"""The parameters of a circular cone's panel, for the fit."""

from collections.abc import Sequence

import numpy as np

from learnfbp.scans.alignment.calibration.binned_views import BinnedViews
from learnfbp.scans.alignment.calibration.fit import Fit, fit
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.alignment.calibration.residual import Path
from learnfbp.system.checks import InputError

_BINNINGS = (0.5, 2, 4)  # The true spacing over a stated one that is from another binning.
_SAME_BINNING = 0.05  # An uncertain opening that is within this share of such a spacing is taken to be that.
_NARROWEST_OPENING = 0.1  # As a share of the nominal one.
_MOST_TURN = np.radians(20)  # The fit stops at a larger roll or yaw.


class _PanelParameters:
    def __init__(self, nominal: Panel, names: Sequence[str], binned: BinnedViews, faint: str) -> None:
        self._nominal, self.names, self._angles, self.faint = nominal, names, binned.angles, faint
        self._reach = binned.middle[0] + abs(nominal.axis - binned.middle[0])
        slide = np.abs(nominal._replace(slide=1).drift(binned.angles)).max()
        sway = np.abs(nominal._replace(sway=1).drift(binned.angles)).max()
        self._units = {
            "middle_row": nominal.distance / self._reach / nominal.aspect,
            "roll": 1 / self._reach,
            "yaw": nominal.distance / self._reach**2,
            "slide": 1 / (slide or 1),
            "sway": 1 / (sway or 1),
        }

    def panel(self, shifts: np.ndarray) -> Panel:
        changes = {
            name: getattr(self._nominal, name) + shift * self._units.get(name, 1)
            for name, shift in zip(self.names, shifts, strict=True)
        }
        if "distance" in changes:  # The views are nearly linear in the opening, 1 / distance.
            opening = 1 / self._nominal.distance + shifts[self.names.index("distance")] / self._reach**2
            changes["distance"] = 1 / opening if opening > 0 else np.inf
        return self._nominal._replace(**{name: float(value) for name, value in changes.items()})

    def for_other_binnings(self) -> list[np.ndarray]:
        """Return the shifts that multiply the spacing by each of `_BINNINGS`."""
        unit = (np.array(self.names) == "distance") * self._reach**2 / self._nominal.distance
        return [(factor - 1) * unit for factor in _BINNINGS] if unit.any() else []

    def path(self, shifts: np.ndarray) -> Path:
        panel = self.panel(shifts)
        if max(abs(panel.roll - self._nominal.roll), abs(panel.yaw - self._nominal.yaw)) > _MOST_TURN:
            raise InputError("The panel would be turned too far.")
        if _NARROWEST_OPENING * panel.distance > self._nominal.distance:
            raise InputError("The rays would be nearly parallel.")
        return panel.path(self._angles)


def fit_panel(binned: BinnedViews, nominal: Panel, names: Sequence[str], faint: str = "") -> tuple[Panel, Fit]:
    """Fit the fields `names` of a panel, and return it with its significant changes. `faint` is as in `Parameters`."""
    parameters = _PanelParameters(nominal, names, binned, faint)
    if binned.sees_lines_twice:
        found = fit(binned, parameters)
        return parameters.panel(found.shifts), found
    # Where lines are seen only once, the opening shows too faintly for the fit to come from far, or to be exact.
    found = fit(binned, parameters, parameters.for_other_binnings())
    panel = parameters.panel(found.shifts)
    near = [factor for factor in _BINNINGS if abs(factor * panel.distance / nominal.distance - 1) < _SAME_BINNING]
    return panel._replace(distance=nominal.distance / near[0]) if near else panel, found
