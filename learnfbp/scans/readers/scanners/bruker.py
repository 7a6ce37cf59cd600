"""Bruker and SkyScan: a `.log` file."""

import glob
from pathlib import Path

from learnfbp.scans.readers.angle_files import MAX_BYTES, decoded
from learnfbp.scans.readers.contents import Cone, Contents
from learnfbp.scans.readers.scanners.views import Plan, open_views, parts_error
from learnfbp.scans.readers.settings import Settings
from learnfbp.system.checks import InputError

_START = "[system]"
_SECTION = "Acquisition"
_TO_AXIS = "Object to Source (mm)"
_PARTS = "Number of connected scans"


def _is_cut_short(path: Path) -> bool:
    """Tell whether a log is named as the frames beside it are, and is empty or has only the start of a scanner's."""
    text = "".join(decoded(path.read_bytes()).lower().replace("\0", "").replace("\ufeff", "").split())
    frames = path.parent.glob(f"{glob.escape(path.stem)}*[0-9].[tT][iI][fF]*")
    return _START.startswith(text[: len(_START)]) and any(frames)


def recognises(path: Path) -> bool:
    """Tell a scanner's log from any other."""
    if path.stat().st_size > MAX_BYTES:
        return False
    settings = Settings(path)
    is_named = "skyscan" in settings.text("Scanner", "System").lower()
    return bool(settings.text(_TO_AXIS, _SECTION) or is_named or _is_cut_short(path))


def is_in_parts(settings: Settings) -> bool:
    """Tell whether a log is of connected scans, which lie above each other."""
    return (settings.if_positive(_PARTS) or 1) > 1


def _refuse_the_whole(settings: Settings) -> None:
    """Refuse the log of a whole connected scan, which names only the first part's frames. Parts add ~00, ~01, ..."""
    logs = sorted(settings.path.parent.glob(f"{glob.escape(settings.path.stem)}~*.[lL][oO][gG]"))
    if logs:
        raise parts_error(settings.path, logs)


def read(settings: Settings) -> Contents:
    """Read the scan. The detector spacing is the pixel size at the axis times the magnification."""
    if is_in_parts(settings):
        _refuse_the_whole(settings)
    to_axis, to_detector, pixel = (
        settings.needed(key, _SECTION) for key in (_TO_AXIS, "Camera to Source (mm)", "Image Pixel Size (um)")
    )
    if settings.text("Flat Field Correction", _SECTION).upper() == "OFF":
        raise InputError(
            f"{settings.path} says that no flats were applied. "
            "Give its folder with --cone, --detector-spacing and --flats."
        )
    count = int(settings.needed("Number of Files", _SECTION, is_count=True))
    sign = -1 if settings.text("Rotation Direction", _SECTION).upper() == "CW" else 1
    step = sign * settings.needed("Rotation Step (deg)", _SECTION)
    prefixes = tuple(filter(None, (settings.text("Filename Prefix", _SECTION), settings.path.stem)))
    shape = settings.number("Number of Rows", _SECTION), settings.number("Number of Columns", _SECTION)
    air = settings.number("Reference Intensity", _SECTION)

    plan = Plan(settings.path.parent, prefixes, 0, count, shape, 0.0, step, air)
    contents, _ = open_views("Bruker folder", settings, plan)
    contents.fan, contents.detector_spacing = (to_axis, to_detector), pixel / 1000 * to_detector / to_axis
    assert contents.data is not None
    line = settings.number("Optical Axis (line)", _SECTION)
    contents.cone = Cone(None if line is None else contents.data.shape[1] - 1 - line)  # It counts from the bottom.
    if is_in_parts(settings):
        part = f"part {settings.if_positive('Current scan number') or 1:g} of {settings.if_positive(_PARTS):g}"
        contents.notes.append(f"This is {part} connected scans, from the frames {prefixes[0]}*.")
    if any(word in (path := settings.text("Scanning Trajectory")).lower() for word in ("spiral", "heli")):
        contents.unmodelled = (
            f"{settings.path} has Scanning Trajectory={path}, and how it gives the pitch is not known."
        )
    return contents


def frames_named(settings: Settings) -> str:
    """Return the name of the frames that some settings are for. The parts of a connected scan share it."""
    return (settings.text("Filename Prefix", _SECTION) or settings.path.stem).split("~")[0]
