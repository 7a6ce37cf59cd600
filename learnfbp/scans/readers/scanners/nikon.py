"""Nikon and X-Tek: an `.xtekct` file, or for a helix an `.xtekhelixct` file. Lengths are in mm."""

import math

from learnfbp.scans.readers.contents import Cone, Contents
from learnfbp.scans.readers.scanners.nikon_logs import take_logged_angles
from learnfbp.scans.readers.scanners.views import Plan, open_views
from learnfbp.scans.readers.settings import Settings
from learnfbp.system.checks import InputError

_CIRCLE, _HELIX = "XTekCT", "XTekHelixCT"


def read(settings: Settings) -> Contents:
    """Read the scan. The angles follow from the start and the step, unless a log beside the file has others."""
    section = _HELIX if settings.has_section(_HELIX) else _CIRCLE
    is_helix = section == _HELIX or settings.path.suffix.lower() == ".xtekhelixct"

    def number(key: str) -> float:
        return settings.number(key, section) or 0.0

    to_axis, to_detector, spacing = (
        settings.needed(key, section) for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX")
    )
    count = int(settings.needed("Projections", section, is_count=True))
    if not (step := number("AngularStep")):
        raise InputError(f"{settings.path} has no AngularStep. Add it, in degrees.")
    names = (frames_named(settings), settings.text("Name", section) or settings.path.stem, settings.path.stem)
    prefixes = tuple(name + between for name in names for between in (settings.text("InputSeparator", section), "_"))
    # The subfolder may be a whole path on the scanner's own computer.
    subfolder_name = settings.text("InputFolderName", section).replace("\\", "/").rstrip("/").split("/")[-1]
    subfolder = settings.path.parent / subfolder_name
    folder = subfolder if subfolder.is_dir() else settings.path.parent
    shape = number("DetectorPixelsY"), number("DetectorPixelsX")
    plan = Plan(folder, prefixes, 1, count, shape, -number("InitialAngle"), -step, number("WhiteLevel"))

    contents, places = open_views("Nikon folder", settings, plan)
    take_logged_angles(contents, settings, names, plan, places)
    assert contents.data is not None
    _, rows, cells = contents.data.shape
    row_spacing = number("DetectorPixelSizeY") or spacing
    centre = (number("CentreOfRotationTop") + number("CentreOfRotationBottom")) / 2
    axis = (cells - 1) / 2 + (number("ObjectOffsetX") * to_detector / to_axis or centre) / spacing
    contents.fan, contents.detector_spacing = (to_axis, to_detector), spacing
    middle_row = (rows - 1) / 2 + number("DetectorOffsetY") / row_spacing
    contents.cone = Cone(middle_row, row_spacing / spacing, axis, (cells - 1) / 2)
    # The object sinks while the scanner's angles rise, which are the negatives of ours. The data checks both signs.
    contents.cone = contents.cone._replace(pitch=-number("Pitch") * is_helix, lean=math.radians(number("ObjectTilt")))
    if is_helix and not number("Pitch"):
        contents.unmodelled = f"{settings.path} is of a helical scan, and has no Pitch."
    return contents


def frames_named(settings: Settings) -> str:
    """Return the name of the frames that some settings are for. Each reconstruction leaves a copy of its own name."""
    return settings.text("InputName", _CIRCLE) or settings.text("Name", _CIRCLE) or settings.path.stem
