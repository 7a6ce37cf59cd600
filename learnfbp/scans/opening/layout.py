"""The test is order 0 of the consistency conditions: all views of one slice have the same sum."""

import warnings
from typing import NamedTuple

import numpy as np

from learnfbp.geometry import MAX_DETECTORS, MAX_VIEWS
from learnfbp.scans.decision import Decision
from learnfbp.scans.mismatch import sum_variation
from learnfbp.scans.readers import Contents
from learnfbp.scans.readers.stored import Stored
from learnfbp.scans.resampling import FEWEST_SLICES, FINE_BINS, binned, filled, spread_over
from learnfbp.system.checks import InputError, LearnFBPWarning, require_memory, whole_number

LAYOUTS = ("projections", "sinograms")
_LAYOUT_RATIO = 2  # One layout wins if the sums vary this many times as much under the other.
# `sum_variation` is about 1 for noise, and much less for a sinogram. Data looks transposed if it is above
# `_LAYOUT_RATIO`, and this many times smaller after transposing.
_TURNED = 4
_FRAMES = 16  # Projections that are read to find the direction of the axis.
_LONGEST_AXIS = 2**20
_BYTES_A_VALUE = 64  # The memory for each value of a sinogram, while it is examined.
_TOO_LARGE = "Bin or crop the scan."


def _readings(values: np.ndarray) -> list[np.ndarray]:
    """Return the values, and their logarithm too if they could be counts. Their kind is not yet known."""
    values = filled(values).astype(np.float64)
    could_be_counts = values.max() > 0 and np.quantile(values, 0.01) > 0
    return [values, np.log(np.maximum(values, 1e-6 * values.max()))] if could_be_counts else [values]


def _unlike_a_sinogram(image: np.ndarray) -> float:
    return min(sum_variation(binned(reading, FINE_BINS, 1)) for reading in _readings(image))


def _guess_layout(stack: Stored, views: int | None, likely: str) -> str:
    """Decide what a stack holds: by the number of angles, or else by the data, with a warning."""
    first, second, _ = stack.shape
    if first != second and views in (first, second):
        return "sinograms" if views == second else "projections"
    if min(first, second) == 1:
        return "sinograms" if first == 1 else "projections"
    across = stack.read(slice(None), slice(second // 2, second // 2 + 1))[:, 0]
    within = stack.read(slice(first // 2, first // 2 + 1))[0]
    as_projections, as_sinograms = _unlike_a_sinogram(across), _unlike_a_sinogram(within)
    layout = likely
    if min(first, second) < FEWEST_SLICES <= max(first, second):
        layout = "sinograms" if first < second else "projections"
    elif max(as_projections, as_sinograms) > _LAYOUT_RATIO * min(as_projections, as_sinograms):
        layout = "sinograms" if as_sinograms < as_projections else "projections"
    axes, other = ("views, slices", "sinograms") if layout == "projections" else ("slices, views", "projections")
    warnings.warn(
        f"The file does not say what its axes {stack.shape} are. They are taken as ({axes}, cells). "
        f"Pass --layout {layout} to confirm that, or --layout {other}.",
        LearnFBPWarning,
        stacklevel=4,
    )
    return layout


def _is_turned(as_given: float, turned: float) -> bool:
    return turned < _LAYOUT_RATIO < as_given and as_given > _TURNED * turned


def _check_sinogram(sinogram: np.ndarray) -> None:
    if _is_turned(_unlike_a_sinogram(sinogram), _unlike_a_sinogram(sinogram.T)):
        raise InputError(
            "The data looks transposed: its columns have equal sums, as views do, and its rows do not. "
            "Pass --transpose, or --no-transpose if the rows are the views."
        )


def _check_projections(stack: Stored) -> None:
    def small(index: int) -> np.ndarray:
        return binned(binned(filled(stack.read(slice(index, index + 1))[0]), FINE_BINS, 0), FINE_BINS, 1)

    frames = np.stack([small(index) for index in spread_over(stack.shape[0], _FRAMES)])
    # A beam that flickers changes all sums alike.
    readings = [reading - reading.mean(axis=(1, 2), keepdims=True) for reading in _readings(frames)]
    upright, lying = (min(sum_variation(one.swapaxes(axis, 2)) for one in readings) for axis in (2, 1))
    if _is_turned(upright, lying):
        raise InputError(
            "The rotation axis seems to run along the rows of the projections: their columns keep their sums from "
            "view to view, and their rows do not. Pass --transpose, or --no-transpose if the axis is upright."
        )


def _check_size(views: int, cells: int) -> None:
    whole_number("The number of views", views, 2, MAX_VIEWS)
    whole_number("The number of cells", cells, 2, MAX_DETECTORS)
    require_memory(_BYTES_A_VALUE * views * cells, "One sinogram of this scan", _TOO_LARGE)


class Arranged(NamedTuple):
    """The data as (slices, views, cells), and the `layout` and `transpose` that reproduce it without a guess."""

    data: Stored
    layout: str
    transpose: bool


def choose_layout(contents: Contents, layout: str | None, transpose: bool | None) -> Decision[Arranged]:
    """Return the data as (slices, views, cells), and refuse it if it clearly lies the other way."""
    data, note = contents.data, ""
    if data is None:
        raise InputError("The file has no frame with image key 0, so it has no projections. Pass it to --flats.")
    if len(data.shape) not in (2, 3) or 0 in data.shape:
        raise InputError(f"{data.path} has shape {data.shape}. Give one sinogram, or a stack with three axes.")
    if max(data.shape) > _LONGEST_AXIS:
        raise InputError(f"{data.path} has shape {data.shape}, and no axis may exceed {_LONGEST_AXIS}. {_TOO_LARGE}")
    require_memory(16 * data.shape[-2] * data.shape[-1], "One image of this scan", _TOO_LARGE)
    views, layout = len(contents.angles.values) if contents.angles else None, layout or contents.layout
    is_open = transpose is None
    if is_open and views == data.shape[-1] and views not in data.shape[:-1] and not contents.flats:
        transpose, note = True, "The last axis has one entry for each angle, so it is taken as the views."
        layout = layout if len(data.shape) == 2 else "sinograms"
    if len(data.shape) == 2:
        data, layout = (data.transposed(1, 0) if transpose else data).with_axis(0), "sinograms"
    else:
        data = data.transposed(0, 2, 1) if transpose else data
        if layout is None:
            require_memory(_BYTES_A_VALUE * max(data.shape[:2]) * data.shape[2], "Guessing the layout", _TOO_LARGE)
            data = data.for_any_axis()
            layout = _guess_layout(data, views, contents.likely_layout)
    _check_size(data.shape[0 if layout == "projections" else 1], data.shape[2])
    if layout == "projections":
        data = data.for_any_axis()
        if is_open and min(data.shape) >= FEWEST_SLICES:
            _check_projections(data)
        data = data.transposed(1, 0, 2)
    if is_open and not contents.flats and (views is None or data.shape[1] == data.shape[2]):
        _check_sinogram(data.read(slice(data.shape[0] // 2, data.shape[0] // 2 + 1))[0])
    return Decision(Arranged(data, layout, bool(transpose)), note)
