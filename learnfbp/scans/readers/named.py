"""Find a scan among the named arrays of a file."""

from collections.abc import Callable, Mapping
from pathlib import Path

from learnfbp.checks import InputError
from learnfbp.scans.stored import Contents, Stored

Shapes = Mapping[str, tuple[int, ...]]

_ROLES = {
    "data": ("sinogram", "sinograms", "sino", "projections", "observation", "data"),
    "flats": ("flats", "flat", "data_white", "white"),
    "darks": ("darks", "dark", "data_dark"),
    "angles": ("angles", "theta", "angle", "rotation_angle"),
}


def last_part(name: str) -> str:
    """Return an array's own name, in lower case, without the groups or structs around it."""
    return name.replace(".", "/").rpartition("/")[2].lower()


def _with_role(role: str, shapes: Shapes) -> list[str]:
    return [name for name in shapes if last_part(name) in _ROLES[role]]


def find_name(path: Path, shapes: Shapes, dataset: str | None) -> str:
    """Return the name of the array `dataset`, or else of the only one that can be the scan."""
    images = [name for name, shape in shapes.items() if len(shape) in (2, 3) and sorted(shape)[-2] > 1]
    candidates = [name for name in images if name not in _with_role("flats", shapes) + _with_role("darks", shapes)]
    if dataset is None:
        found = [name for name in candidates if name in _with_role("data", shapes)] or candidates
    else:
        found = [name for name in shapes if name.replace(".", "/").strip("/") == dataset.replace(".", "/").strip("/")]
    if len(found) != 1:
        if not images:
            raise InputError(f"{path} has no array with two or three dimensions. Check that it is the scan.")
        problem = "has several arrays that could be the scan" if dataset is None else f"has no array {dataset!r}"
        listing = ", ".join(f"{name} {shapes[name]}" for name in images[:20])
        raise InputError(f"{path} {problem}. Pass --dataset with one of: {listing}.")
    return found[0]


def gather(kind: str, name: str, shapes: Shapes, open_: Callable[[str], Stored]) -> Contents:
    """Open the array `name`, with the flats, darks and angles that lie beside it."""
    group = name[: len(name) - len(last_part(name))]

    def beside(role: str) -> Stored | None:
        others = [other for other in _with_role(role, shapes) if other.startswith(group) and other != name]
        return open_(others[0]) if len(others) == 1 else None

    contents = Contents(f"{kind}, array {name}", open_(name), flats=beside("flats"), darks=beside("darks"))
    if angles := beside("angles"):
        contents.angles = angles.fetch(tuple(slice(None) for _ in angles.shape)).ravel()
    if last_part(name) == "projections" or contents.flats:
        contents.layout = "projections"
    elif last_part(name) in ("sinograms", "observation"):
        contents.likely_layout = "sinograms"
    return contents
