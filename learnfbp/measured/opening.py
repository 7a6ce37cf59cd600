"""Find the scans that a configuration names, and prepare each as `reconstruct` would."""

import glob
import math
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from learnfbp.geometry import Geometry
from learnfbp.models import takes
from learnfbp.scans import Options, Reconstruction, read_scan
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, views_in, whole_number
from learnfbp.system.files import PathLike, natural_order

Paths = PathLike | Sequence[PathLike]
Flags = Mapping[str, Any] | None


def expanded(key: str, paths: Paths) -> list[Path]:
    """Return the files or folders of a path, of a pattern with *, or of a list of those."""
    found: list[Path] = []
    for one in paths if isinstance(paths, list | tuple) else [paths]:
        path = Path(str(one)).expanduser()
        matches = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))), key=natural_order)  # noqa: PTH207
        if not matches:
            raise InputError(
                f"{key} names {one}, and nothing has that name. Give a scan, or a pattern such as 'low/*.h5'."
            )
        found += matches
    if not found:
        raise InputError(f"{key} is empty. Give a scan, or a pattern such as 'low/*.h5'.")
    return found


def opened(path: Path, options: Flags, **fixed: Any) -> Reconstruction:
    """Read and correct a scan. `options` are flags of `reconstruct`, with `_` for `-`, and angles in degrees."""
    given: dict[str, Any] = {
        key.replace("-", "_"): tuple(value) if isinstance(value, list) else value
        for key, value in (options or {}).items()
    }
    if unknown := [key for key in given if not (takes(read_scan, key) or takes(Options, key)) or key == "filter"]:
        raise InputError(
            f"Unknown option {unknown[0]!r} for a scan. Give flags of `learnfbp reconstruct`, such as axis."
        )
    if isinstance(given.get("views"), str):
        given["views"] = views_in(given["views"])
    if given.get("angle_range"):
        given["angle_range"] = tuple(map(math.radians, given["angle_range"]))
    given |= {name: math.radians(given[name]) for name in ("lean", "roll", "yaw") if given.get(name)}
    scan = read_scan(path, **{key: value for key, value in given.items() if takes(read_scan, key)})
    chosen = {key: value for key, value in given.items() if not takes(read_scan, key)}
    chosen |= {key: value for key, value in fixed.items() if value is not None}
    if "centre" in chosen:
        raise InputError("Training takes images that are centred on the axis. Leave out the option centre.")
    chosen.setdefault("average_cells", False)
    return Reconstruction(scan, "ram-lak", **chosen)


def _is_filter_file(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "metadata.npy" in archive.namelist()


def geometry_of(
    path: Paths | None,
    image_size: int | None = None,
    pixel_size: float | None = None,
    options: Flags = None,
    rows: int | None = None,
) -> Geometry:
    """Return the rays of a filter file, or those that `reconstruct` finds for a scan.

    Args:
        path: The file or the scan. Of several, the first counts.
        image_size: By default the file's, or as many pixels as span the scan's detector.
        pixel_size: By default the file's, or the scan's spacing at the axis.
        options: Flags of `reconstruct` for the scan, as for `Scans`.
        rows: Of a circular cone, take only so many rows about the source's plane, on which a network trains faster.
            Other paths keep all.

    Returns:
        The rays after any rebinning, with their image.
    """
    if path is None:
        raise InputError("geometry=file needs a scan or a filter file. Add geometry.path=... to the command.")
    first = expanded("geometry.path", path)[0]
    geometry = FilterFile.read(first).geometry if _is_filter_file(first) else opened(first, options).geometry
    if rows is not None and geometry.couples_slices and geometry.is_circular:
        geometry = geometry.thin_part(whole_number("geometry.rows", rows), None, geometry.sinogram_shape[0])[0]
    pixel = pixel_size or geometry.pixel_size
    scale = geometry.pixel_size / pixel
    depth = {"slices": max(1, round(geometry.image_shape[0] * scale))} if geometry.couples_slices else {}
    return geometry.replace(image_size=image_size or round(geometry.image_size * scale), pixel_size=pixel, **depth)
