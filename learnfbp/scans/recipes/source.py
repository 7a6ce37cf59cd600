"""Recognise a scan, and read it again."""

import hashlib
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from learnfbp.scans.opening.metadata import FileMetadata
from learnfbp.scans.opening.read_scan import read_scan
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.resampling import FEW_SLICES, spread_over
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike

_SAME_ANGLES = 3e-4  # A motor's readings of one angle differ by no more than this share of the whole arc.


def digest(*parts: Any) -> str:
    """Return a short checksum of some arrays and other values."""
    found = hashlib.sha256()
    for part in parts:
        found.update(part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode())
    return found.hexdigest()[:16]


def _setup(scan: Scan) -> dict[str, float]:
    path = {"pitch": scan.cone.pitch, "lean": scan.cone.lean} if scan.cone else {}
    distances = dict(zip(("distance to the axis", "distance to the detector"), scan.fan or (), strict=False))
    return {name: value for name, value in ({"spacing": scan.detector_spacing} | distances | path).items() if value}


def _stamps_of(path: Path) -> list[tuple[str, int, int]]:
    """Return the name, size and time of each file. In a folder only the commonest suffix counts, and no report."""
    files = [path]
    if path.is_dir():
        inside = (file for file in path.rglob("*") if not any(part[0] == "." for part in file.relative_to(path).parts))
        files = sorted(file for file in inside if file.is_file())
        commonest = Counter(file.suffix for file in files).most_common(1)
        files = [file for file in files if file.suffix == commonest[0][0]]
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]


def stamps(scan: Scan, *others: PathLike) -> str:
    """Return a checksum of the sizes and times of a scan's files, and of the files `others`."""
    arrays = [frames for frames in (scan.data, scan.flats, scan.darks) if frames]
    paths = {path.resolve() for frames in arrays for path in (frames.path, *frames.parts)}
    return digest([_stamps_of(path) for path in [*sorted(paths), *map(Path, others)]])


def _are_the_same(stored: np.ndarray, others: np.ndarray | None) -> bool:
    """Compare a file's angles with others, which are in the same unit or in radians."""
    if others is None or others.shape != stored.shape:
        return False
    tolerance = _SAME_ANGLES * np.ptp(stored)
    return any(np.allclose(stored, angles, rtol=0, atol=tolerance) for angles in (others, np.degrees(others)))


class ScanRecord(NamedTuple):
    """The scan that a recipe was made for.

    Attributes:
        arguments: The arguments of `read_scan`.
        shape: (slices, views, cells).
        is_counts: Whether the values need the logarithm.
        setup: The lengths that the file and the flags give, under their names.
        angles: As the file and the flags give them.
        fingerprint: A checksum of the four above, and of some slices with their flats and darks. Copies share it.
        stated: The file's metadata without the flags. It is None in a recipe of version 1.
    """

    arguments: dict[str, Any]
    shape: tuple[int, ...]
    is_counts: bool
    setup: dict[str, float]
    angles: np.ndarray | None
    fingerprint: str
    stated: FileMetadata | None = None

    @classmethod
    def of(cls, scan: Scan) -> "ScanRecord":
        """Record a scan. Its fingerprint reads a few slices."""
        blocks = (scan.block(row, row + 1) for row in spread_over(scan.shape[0], FEW_SLICES))
        values = [array for block in blocks for array in (block.values, block.flats, block.darks)]
        shape, setup = tuple(map(int, scan.shape)), {name: float(value) for name, value in _setup(scan).items()}
        angles = None if scan.angles is None else np.asarray(scan.angles, np.float32)
        summary = shape, bool(scan.is_counts), setup
        return cls(scan.arguments, *summary, scan.angles, digest(*summary, angles, *values), scan.stated)

    def read(self, path: PathLike | None = None, **own: Any) -> Scan:
        """Read this scan, or another at `path` in the same way. Any `own` arguments of `read_scan` come first."""
        if not self.arguments:
            raise InputError("This recipe's scan did not come from `read_scan`, so it cannot be read again.")
        arguments: dict[str, Any] = dict(self.arguments)
        if "angles" in own or "angle_range" in own:
            arguments.update(angles=None, angle_range=None)
        if path:
            arguments["path"] = path
        scan = read_scan(**arguments | own)
        outdated = self._outdated_flags(scan, set(own)) if path else []
        arguments.update(dict.fromkeys(outdated))
        return read_scan(**arguments | own) if outdated else scan

    def _outdated_flags(self, scan: Scan, given_anew: set[str]) -> list[str]:
        """Return the flags to drop for another `scan`: its file has the values that they supplied for this one.

        A flag that overruled this file's angles holds for another file only if that has the same angles.
        """
        first, new = self.stated, scan.stated
        assert new is not None
        flags = [name for name, value in self.arguments.items() if value is not None]
        outdated = [name for name in new.fields if name in flags and first and name not in first.fields]
        of_angles = {"angles", "angle_range"}
        if new.angles is None or not of_angles & set(flags) or of_angles & given_anew:
            return outdated
        if first and first.angles is None:
            return [*outdated, *of_angles]
        is_known = _are_the_same(new.angles, first.angles if first else None) or _are_the_same(new.angles, scan.angles)
        if not is_known and ScanRecord.of(scan).fingerprint != self.fingerprint:
            raise InputError(
                f"{scan.data.path} gives other angles than the flag with which the recipe was made. "
                "Give the right ones with --angles or --angle-range, or make a new recipe."
            )
        return outdated
