"""A folder as the ESRF's beamlines write it: numbered views, `ref` and `dark` files, and an `.info` file."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from learnfbp.scans.readers.contents import Angles, Contents
from learnfbp.scans.readers.frames import open_frames, open_series
from learnfbp.scans.readers.series import places
from learnfbp.scans.readers.settings import Settings
from learnfbp.system.checks import InputError

# The beamline's averaged frames are preferred to the raw ones. A flat's number is that of the next view.
_FLATS = (re.compile(r"refhst(?P<view>[0-9]+)"), re.compile(r"ref[0-9]+_(?P<view>[0-9]+)"))
_DARKS = (re.compile(r"dark|darkhst[0-9]*"), re.compile(r"darkend[0-9]*"))


def info_file(folder: Path, files: list[Path]) -> Path | None:
    """Return the `.info` file after which some of the EDF `files` are numbered."""
    for path in sorted(folder.iterdir()):
        if path.suffix.lower() == ".info" and _views(path, files):
            return path
    return None


def _views(info: Path, files: list[Path]) -> dict[int, Path]:
    pattern = re.compile(f"{re.escape(info.stem)}_?([0-9]{{4,}})", re.IGNORECASE)
    return dict(sorted((int(match[1]), path) for path in files if (match := pattern.fullmatch(path.stem))))


def _first_kind(patterns: tuple[re.Pattern[str], ...], files: list[Path]) -> dict[Path, re.Match[str]]:
    for pattern in patterns:
        if found := {path: match for path in files if (match := pattern.fullmatch(path.stem.lower()))}:
            return found
    return {}


def _take_darks(contents: Contents, folder: Path, files: list[Path], count: float | None) -> None:
    if not (paths := list(_first_kind(_DARKS, files))):
        return
    contents.darks = frames = open_frames(folder, paths)
    if len(paths) == 1 and len(frames.shape) == 2 and _DARKS[1].fullmatch(paths[0].stem.lower()):
        if not count:
            raise InputError(
                f"{paths[0]} is a sum of darks, and the .info file has no DARK_N. Add it, with their count."
            )
        contents.darks = replace(frames, fetch=lambda key: frames.read(*key) / np.float32(count))
        contents.notes.append(f"{paths[0].name} is the sum of {count:g} darks, and is divided by that.")


def read(folder: Path, files: list[Path], info: Path) -> Contents:
    """Read the scan among some EDF `files`."""
    settings, found = Settings(info), _views(info, files)
    planned = settings.number("TOMO_N", is_count=True)
    views = {number: path for number, path in found.items() if not planned or number < planned}
    if not views:
        raise InputError(f"{info} plans {planned:g} views, and all files have higher numbers. Check its TOMO_N.")
    numbers = np.array(list(views))
    contents = Contents("ESRF folder", open_series(folder, list(views.values())), "projections")
    if len(views) < len(found):
        contents.notes.append(f"Left out {len(found) - len(views)} return images, which follow the scan.")
    contents.numbers = places(numbers, np.empty(0)) if len(numbers) > 1 else None
    if planned and (span := settings.number("ScanRange")):
        contents.angles = Angles(numbers * span / planned, "degrees", str(info))
    if (pixel := settings.number("PixelSize")) and pixel > 0:
        contents.detector_spacing, contents.unit = pixel, "um"
    contents.energy, contents.distance = (settings.if_positive(key) for key in ("Energy", "Distance"))

    if flats := _first_kind(_FLATS, files):
        paths = sorted(flats, key=lambda path: int(flats[path]["view"]))
        contents.flats = open_frames(folder, paths)
        contents.flat_times = np.searchsorted(numbers, [int(flats[path]["view"]) for path in paths])
    _take_darks(contents, folder, files, settings.number("DARK_N", is_count=True))
    return contents
