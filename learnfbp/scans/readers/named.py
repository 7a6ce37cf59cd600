"""Find a scan among the named arrays of a file."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from learnfbp.scans.readers.angle_files import unit_in
from learnfbp.scans.readers.contents import Angles, Contents, Request
from learnfbp.scans.readers.stored import Stored
from learnfbp.scans.readers.units import length_unit
from learnfbp.system.checks import InputError

_ROLES = {
    "data": ("sinogram", "sinograms", "sino", "projections", "observation", "data"),
    "flats": ("flats", "flat", "data_white", "white"),
    "darks": ("darks", "dark", "data_dark"),
    "angles": ("angles", "theta", "angle", "rotation_angle"),
}
# Arrays that are named for an angle, but are not the angle at which a view was taken.
_OTHER_ANGLES = re.compile(r"white|flat|dark|(two|2)_?theta|[_./](min|max|speed|velocity|error|offset)$")
_OPTICS = re.compile(r"monochrom|bragg")  # The crystals of a monochromator have a theta too.
_SETPOINTS = re.compile(r"[_./](set|demand|setpoint|target)$")
_SAME_ANGLES = 0.01  # Two arrays are the same angles if they differ by less than this share of their range.
_LISTED = 20
_MOST_VALUES = 2**24  # The limit for an array that is read whole, such as the angles.
# The endings of the names of the spacing. Those that count the magnification in come first.
_SPACINGS = (
    "sample/x_pixel_size",
    "x_magnified_pixel_size",
    "magnified_x_pixel_size",
    "actual_pixel_size_x",
    "objective/resolution",
    "x_pixel_size",
    "pixel_size_x",
    "pixel_size",
)


@dataclass(frozen=True)
class NamedArrays:
    """The numeric arrays of one file.

    Attributes:
        path: The file.
        shapes: The shape under each name.
        open: Wraps an array.
        attribute: Returns the text of one of an array's attributes, or nothing.
        identity: Returns the same value for two names of one array.
    """

    path: Path
    shapes: Mapping[str, tuple[int, ...]]
    open: Callable[[str], Stored]
    attribute: Callable[[str, str], str] = lambda name, key: ""
    identity: Callable[[str], object] = lambda name: name

    def unit(self, name: str) -> str:
        """Return the text that the file gives as an array's unit."""
        return self.attribute(name, "units") or self.attribute(name, "unit")

    def with_role(self, role: str) -> list[str]:
        """Return the names that say that they are the data, flats, darks or angles."""
        return [name for name in self.shapes if last_part(name) in _ROLES[role]]

    def distinct(self, names: Iterable[str]) -> list[str]:
        """Keep the first name of each array."""
        first: dict[object, str] = {}
        for name in names:
            first.setdefault(self.identity(name), name)
        return list(first.values())

    def values(self, name: str) -> np.ndarray:
        """Return a small array whole, flat and in float64."""
        if math.prod(self.shapes[name]) > _MOST_VALUES:
            raise InputError(
                f"{name} in {self.path} has shape {self.shapes[name]}, and may have at most {_MOST_VALUES} values. "
                "Check what wrote it."
            )
        array = self.open(name)
        return np.ravel(array.fetch(tuple(slice(None) for _ in array.shape))).astype(np.float64)

    def images(self) -> list[str]:
        """Return the names of all arrays that could be images or stacks."""
        return [name for name, shape in self.shapes.items() if len(shape) in (2, 3) and sorted(shape)[-2] > 1]


def last_part(name: str) -> str:
    """Return an array's own name, in lower case, without the groups or structs around it."""
    return name.replace(".", "/").rpartition("/")[2].lower()


def nearest_first(names: Iterable[str], to: str) -> list[str]:
    """Sort names by how much of their path they share with `to`."""
    return sorted(names, key=lambda name: -len(set(PurePosixPath(name).parents) & set(PurePosixPath(to).parents)))


def find_name(arrays: NamedArrays, request: Request) -> str:
    """Return the name of the array that was asked for, or else of the only one that can be it."""
    images, dataset = arrays.images(), request.dataset
    if dataset is not None:
        wanted = dataset.replace(".", "/").strip("/")
        found = [name for name in arrays.shapes if name.replace(".", "/").strip("/") == wanted]
    elif request.role != "data" and arrays.with_role(request.role):
        found = arrays.distinct(arrays.with_role(request.role))
    else:
        fields = arrays.with_role("flats") + arrays.with_role("darks")
        candidates = [name for name in images if name not in fields and not re.search("/(monitor|control)/", name)]
        found = arrays.distinct([name for name in candidates if name in arrays.with_role("data")] or candidates)
    if len(found) != 1:
        if not images:
            raise InputError(f"{arrays.path} has no array with two or three dimensions. Check that it is the scan.")
        problem = "has several arrays that could be the scan" if dataset is None else f"has no array {dataset!r}"
        listing = ", ".join(f"{name} {arrays.shapes[name]}" for name in arrays.distinct(images)[:_LISTED])
        fix = "Pass --dataset with one of" if request.role == "data" else f"Save the {request.role} alone. It has"
        raise InputError(f"{arrays.path} {problem}. {fix}: {listing}.")
    return found[0]


def take_angles(contents: Contents, arrays: NamedArrays, name: str, group: str, counts: Iterable[int]) -> None:
    """Find the angles of the array `name`: in `group` under a usual name, or anywhere under one like it.

    An array with an unusual name must have one of `counts` values, and they must vary.
    """
    lengths = {other: max(shape) for other, shape in arrays.shapes.items() if sum(size > 1 for size in shape) == 1}
    lengths = {other: size for other, size in lengths.items() if not _OPTICS.search(other.removeprefix(group).lower())}
    counts = set(counts)
    usual = [other for other in arrays.with_role("angles") if other.startswith(group) and other in lengths]
    alike = [other for other in lengths if re.search("angle|theta", other.lower()) and lengths[other] in counts]
    alike = [other for other in alike if not _OTHER_ANGLES.search(other.lower())]
    measured = [other for other in alike if not _SETPOINTS.search(other.lower())]
    fitting = [other for other in usual if lengths[other] in counts]
    of_sample = [other for other in fitting if "/sample/" in other]
    standard = [other for other in of_sample if other.endswith("/sample/rotation_angle")]
    for tier in (standard, of_sample, fitting, measured, alike):
        found = {other: arrays.values(other) for other in arrays.distinct(nearest_first(tier, name))}
        found = {other: values for other, values in found.items() if np.ptp(values) > 0}
        if found:
            break
    else:
        found = {other: arrays.values(other) for other in usual[:1]}  # `read_scan` reports why they are unusable.
    if not found:
        return
    first, values = next(iter(found.items()))
    contents.angles = Angles(values, unit_in(arrays.unit(first)) or unit_in(first), f"the array {first}")
    rivals = [other for other, rival in found.items() if not _are_same(values, rival)]
    if rivals and first not in usual:
        contents.angle_problem = f"Both {first} and {rivals[0]} in {arrays.path} could be the angles."


def _are_same(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    spread = _SAME_ANGLES * np.ptp(first)
    return any(np.ptp(first - rival) <= spread for rival in (second, np.degrees(second), np.radians(second)))


def gather(kind: str, arrays: NamedArrays, name: str) -> Contents:
    """Open the array `name`, with the flats, darks and angles that lie beside it."""
    group = name[: len(name) - len(last_part(name))]

    def beside(role: str) -> Stored | None:
        others = arrays.distinct(other for other in arrays.with_role(role) if other.startswith(group) and other != name)
        return arrays.open(others[0]) if len(others) == 1 else None

    contents = Contents(f"{kind}, array {name}", arrays.open(name), flats=beside("flats"), darks=beside("darks"))
    take_angles(contents, arrays, name, group, arrays.shapes[name])
    if last_part(name) == "projections" or contents.flats:
        contents.layout = "projections"
    elif last_part(name) in ("sinograms", "observation"):
        contents.likely_layout = "sinograms"
    return contents


def take_spacing(contents: Contents, arrays: NamedArrays, name: str) -> None:
    """Take the first pixel size that has a unit of length."""
    for ending in _SPACINGS:
        for other in nearest_first([other for other in arrays.shapes if other.endswith(f"/{ending}")], name):
            if math.prod(arrays.shapes[other]) == 1 and (unit := length_unit(arrays.unit(other))):
                spacing = float(f"{arrays.values(other)[0]:.7g}")  # As it was before float32 rounded it.
                if 0 < spacing < math.inf:
                    contents.detector_spacing, contents.unit = spacing, unit
                    return
