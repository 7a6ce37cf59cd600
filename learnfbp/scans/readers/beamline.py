"""Read from an HDF5 file the beam's energy and the distance from sample to detector, for phase retrieval."""

import math
from collections.abc import Callable

from learnfbp.scans.readers.contents import Contents
from learnfbp.scans.readers.named import NamedArrays, nearest_first
from learnfbp.scans.readers.units import MICROMETRES, length_unit

# How the names end, in NXtomo and in Data Exchange. A storage ring has an `energy` too, so that alone is not enough.
_ENERGIES = ("incident_energy", "monochromator/energy", "beam/energy")
_DISTANCES = (
    "propagation_distance",
    "detector/distance",
    "sample_detector_distance",
    "detector_distance",
    "camera_distance",
    "detector_motor_stack/setup/z",
)
_KEV = {"ev": 1e-3, "kev": 1.0}


def _millimetres(text: str) -> float | None:
    unit = length_unit(text)
    return MICROMETRES[unit] / MICROMETRES["mm"] if unit else None


def _first(
    arrays: NamedArrays, name: str, endings: tuple[str, ...], scale: Callable[[str], float | None]
) -> float | None:
    """Return the first value above zero that has a known unit. It may be repeated for each frame."""
    for ending in endings:
        for other in nearest_first([other for other in arrays.shapes if other.endswith(f"/{ending}")], name):
            if len(arrays.shapes[other]) <= 1 and all(arrays.shapes[other]) and (factor := scale(arrays.unit(other))):
                value = float(arrays.values(other)[0]) * factor
                if 0 < value < math.inf:
                    return value
    return None


def take_beamline(contents: Contents, arrays: NamedArrays, name: str) -> None:
    """Take the values that lie nearest to the array `name`."""
    contents.energy = _first(arrays, name, _ENERGIES, lambda text: _KEV.get(text.strip().lower()))
    contents.distance = _first(arrays, name, _DISTANCES, _millimetres)
