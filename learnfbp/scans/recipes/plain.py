"""Turn the values in a recipe into JSON and arrays, and back. Only the classes that are listed here can be built."""

import dataclasses
import math
from typing import Any, TypeVar, get_type_hints

import numpy as np
import typeguard

from learnfbp.geometry import Geometry, geometry_from
from learnfbp.models import ScanStatistics
from learnfbp.scans.alignment.axis import Axis
from learnfbp.scans.alignment.calibration import Calibration
from learnfbp.scans.alignment.calibration.panel import Panel
from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.corrections import beam, dead, dead_rows, flats, rings, stalls, tilt, upright, zingers
from learnfbp.scans.corrections.aligning import Alignment
from learnfbp.scans.corrections.motion import along_axis, recorded, sideways
from learnfbp.scans.corrections.operation import Logarithm
from learnfbp.scans.corrections.rings import pattern
from learnfbp.scans.corrections.tube import from_views, materials, scatter, terms
from learnfbp.scans.imaging.geometry import Region
from learnfbp.scans.imaging.writers import Encoding
from learnfbp.scans.mismatch import RowGeometry
from learnfbp.scans.opening.metadata import FileMetadata
from learnfbp.scans.readers import Cone
from learnfbp.scans.recipes.given import GivenFlags
from learnfbp.scans.recipes.sinograms import Preparation
from learnfbp.scans.recipes.source import ScanRecord
from learnfbp.system.checks import InputError

Kind = TypeVar("Kind")

# These names, and the fields of each class, are part of the file format.
CLASSES: dict[str, Any] = {
    "source": ScanRecord,
    "stated": FileMetadata,
    "given": GivenFlags,
    "preparation": Preparation,
    "settled": Alignment,
    "rays": Rays,
    "axis": Axis,
    "cone": Cone,
    "setup": RowGeometry,
    "calibration": Calibration,
    "panel": Panel,
    "region": Region,
    "encoding": Encoding,
    "facts": ScanStatistics,
    "flats": flats.ChosenFields,
    "logarithm": Logarithm,
    "dead rows": dead_rows.DeadRows,
    "beam": beam.EvenBeam,
    "dead cells": dead.DeadCells,
    "missing samples": dead.MissingSamples,
    "zingers": zingers.Zingers,
    "stalls": stalls.MovingViews,
    "fixed pattern": pattern.FixedPattern,
    "rings": rings.Rings,
    "recorded shifts": recorded.RecordedShifts,
    "shifts along the axis": along_axis.RowShifts,
    "shifts sideways": sideways.SidewaysShifts,
    "upright panel": upright.Upright,
    "centring": tilt.Centring,
    "levelling": tilt.Levelling,
    "hardening": from_views.Hardening,
    "materials": materials.Materials,
    "weights of terms": terms.Weights,
    "scatter": scatter.Scatter,
}
_NAMES = {kind: name for name, kind in CLASSES.items()}
_MAY_BE_NAN = ("misfit",)


def to_plain(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return a value ready for JSON. Its arrays are added to `arrays`."""
    if name := _NAMES.get(type(value)):
        fields = [one.name for one in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else value._fields
        return {"is": name, "of": {field: to_plain(getattr(value, field), arrays) for field in fields}}
    match value:
        case np.ndarray():
            arrays[key := f"array-{len(arrays)}"] = value
            return {"is": "array", "of": key}
        case np.generic():
            return value.item()
        case Geometry():
            return {"is": "geometry", "of": [value.to_dict(), value.kind]}
        case slice():
            return {"is": "slice", "of": [to_plain(part, arrays) for part in (value.start, value.stop, value.step)]}
        case tuple():
            return {"is": "tuple", "of": [to_plain(part, arrays) for part in value]}
        case list():
            return [to_plain(part, arrays) for part in value]
        case dict():
            return {"is": "table", "of": {key: to_plain(part, arrays) for key, part in value.items()}}
        case None | bool() | int() | float() | str():
            return value
    raise InputError(f"A recipe cannot hold a {type(value).__name__}. Give plain numbers and arrays.")


def invalid(reason: str) -> InputError:
    """Return the error for a recipe that no run has written so."""
    return InputError(f"The recipe is damaged or was edited: {reason}. Make it again with --save-recipe.")


def validated(kind: type[Kind], fields: dict[str, Any]) -> Kind:
    """Build one of a recipe's classes, if each field has the type of its annotation, and each number is finite."""
    hints = get_type_hints(kind)
    for name, value in fields.items():
        try:
            typeguard.check_type(
                value, hints[name], collection_check_strategy=typeguard.CollectionCheckStrategy.ALL_ITEMS
            )
        except (KeyError, typeguard.TypeCheckError):
            raise invalid(f"its {name} cannot be {value!r:.60}") from None
        if isinstance(value, float) and not math.isfinite(value) and name not in _MAY_BE_NAN:
            raise invalid(f"its {name} is {value}")
    return kind(**fields)


def from_plain(plain: Any, arrays: dict[str, np.ndarray]) -> Any:
    """The reverse of `to_plain`."""
    if isinstance(plain, list):
        return [from_plain(part, arrays) for part in plain]
    if not isinstance(plain, dict):
        return plain
    match plain["is"], plain["of"]:
        case "array", key:
            return arrays[key]
        case "geometry", (values, kind):
            return geometry_from(values, kind)
        case "slice", parts:
            return slice(*parts)
        case "tuple", parts:
            return tuple(from_plain(parts, arrays))
        case "table", fields:
            return {key: from_plain(part, arrays) for key, part in fields.items()}
        case name, fields if name in CLASSES:
            return validated(CLASSES[name], {key: from_plain(part, arrays) for key, part in fields.items()})
    raise InputError(f"The recipe has a step {plain['is']!r}, which this learnfbp does not know. Upgrade learnfbp.")
