"""Recognise a scan, and read it again."""

import hashlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from learnfbp.checks import InputError
from learnfbp.files import PathLike
from learnfbp.scans.resampling import FEW_SLICES, spread_over
from learnfbp.scans.settle.read_scan import read_scan
from learnfbp.scans.settle.scan import Scan

_SAME_SETUP = 1e-3  # A stage returns to its place within this share of its distance.


def digest(*parts: Any) -> str:
    """Return a short name for some arrays and other values."""
    found = hashlib.sha256()
    for part in parts:
        found.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    return found.hexdigest()[:16]


def _setup(scan: Scan) -> dict[str, float]:
    path = {"pitch": scan.cone.pitch, "lean": scan.cone.lean} if scan.cone else {}
    distances = dict(zip(("distance to the axis", "distance to the detector"), scan.fan or (), strict=False))
    return {name: value for name, value in ({"spacing": scan.detector_spacing} | distances | path).items() if value}


def _stamps_of(path: Path) -> list[tuple[str, int, int]]:
    """Of a folder, only the commonest kind of file counts. So a report that is written into it changes nothing."""
    files = [path]
    if path.is_dir():
        inside = (file for file in path.rglob("*") if not any(part[0] == "." for part in file.relative_to(path).parts))
        files = sorted(file for file in inside if file.is_file())
        commonest = Counter(file.suffix for file in files).most_common(1)
        files = [file for file in files if file.suffix == commonest[0][0]]
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]


def stamps(scan: Scan, *others: PathLike) -> str:
    """Return a name that changes with the size or the time of any file of a scan, or of some `others`."""
    arrays = [frames for frames in (scan.data, scan.flats, scan.darks) if frames]
    paths = {path.resolve() for frames in arrays for path in (frames.path, *frames.parts)}
    return digest([_stamps_of(path) for path in [*sorted(paths), *map(Path, others)]])


class Source(NamedTuple):
    """The scan that a recipe was made for.

    Attributes:
        arguments: Of `read_scan`.
        shape: (slices, views, cells).
        is_counts: Whether the values need the logarithm.
        setup: The lengths that the file and the flags give, under their names.
        angles: As the file and the flags give them.
        fingerprint: Of all that, and of some slices with their flats and darks. A copy of the scan has the same.
    """

    arguments: dict[str, Any]
    shape: tuple[int, ...]
    is_counts: bool
    setup: dict[str, float]
    angles: np.ndarray | None
    fingerprint: str

    @classmethod
    def of(cls, scan: Scan) -> "Source":
        """Look at a scan."""
        blocks = (scan.block(row, row + 1) for row in spread_over(scan.shape[0], FEW_SLICES))
        values = [array for block in blocks for array in (block.values, block.flats, block.darks)]
        shape, setup = tuple(map(int, scan.shape)), {name: float(value) for name, value in _setup(scan).items()}
        angles = None if scan.angles is None else np.asarray(scan.angles, np.float32)
        facts = shape, bool(scan.is_counts), setup
        return cls(scan.arguments, *facts, scan.angles, digest(*facts, angles, *values))

    def read(self, path: PathLike | None = None, **own: Any) -> Scan:
        """Read this scan, or another at `path` in the same way. Any `own` arguments of `read_scan` come first."""
        if not self.arguments:
            raise InputError("This recipe's scan did not come from `read_scan`, so it cannot be read again.")
        arguments: dict[str, Any] = dict(self.arguments)
        if "angles" in own or "angle_range" in own:
            arguments.update(angles=None, angle_range=None)
        if path:
            arguments["path"] = path
        return read_scan(**arguments | own)

    def check_same_kind(self, other: "Source", name: PathLike) -> None:
        """Refuse another scan unless it could be of the same series."""
        anew = "Make a recipe for it, with --save-recipe in place of --recipe."
        if other.shape != self.shape:
            own, wanted = (" x ".join(map(str, source.shape)) for source in (other, self))
            raise InputError(
                f"{name} has the shape {own}, and the recipe is for {wanted} slices, views and cells. {anew}"
            )
        if other.is_counts != self.is_counts:
            kind = "intensities" if self.is_counts else "line-integrals"
            raise InputError(
                f"The recipe is for {kind}, and {name} seems to hold none. If it does, pass --values {kind}."
            )
        for key, value in other.setup.items():
            if not np.isclose(value, known := self.setup.get(key, value), rtol=_SAME_SETUP, atol=0):
                raise InputError(f"The {key} of {name} is {value:g}, and the recipe is for {known:g}. {anew}")
