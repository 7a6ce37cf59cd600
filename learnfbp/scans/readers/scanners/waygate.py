"""Waygate and phoenix: a `.pca` file. Lengths are in mm."""

from learnfbp.scans.readers.contents import Cone, Contents
from learnfbp.scans.readers.scanners.views import Plan, open_views
from learnfbp.scans.readers.settings import Settings
from learnfbp.system.checks import InputError

_GEOMETRY = "Geometry"
_SLIGHT_TILT = 1.0  # In degrees, presumably. Up to that, it is a misalignment and no other kind of scan.


def read(settings: Settings) -> Contents:
    """Read the scan. The detector spacing is the voxel size times the magnification, which holds for any binning."""
    to_axis, to_detector, voxel = (settings.needed(key, _GEOMETRY) for key in ("FOD", "FDD", "VoxelSizeX"))
    count = int(settings.needed("NumberImages", "CT", is_count=True))
    if not (sector := settings.number("RotationSector", "CT")):
        raise InputError(f"{settings.path} has no RotationSector in [CT]. Add it, in degrees.")
    name, shape = settings.path.stem, (settings.number("DimY", "Image"), settings.number("DimX", "Image"))
    air = settings.number("FreeRay", "Image")
    plan = Plan(settings.path.parent, (name, f"{name}_"), 1, count, shape, 0.0, sector / count, air)

    contents, _ = open_views("Waygate folder", settings, plan)
    contents.fan, contents.detector_spacing = (to_axis, to_detector), voxel * to_detector / to_axis
    centre, offset = (settings.number(key, _GEOMETRY) for key in ("cx", "CalibValue"))
    axis = None if centre is None else centre + (offset or 0.0)
    row_spacing = (settings.number("VoxelSizeY", _GEOMETRY) or voxel) / voxel
    contents.cone = Cone(settings.number("cy", _GEOMETRY), row_spacing, axis, centre)
    if is_in_parts(settings):
        contents.notes.append(f"This is one part of a [Multiscan], from the frames {name}*.")
    if settings.has_section("Helixscan") and settings.number("Active", "Helixscan") != 0:
        contents.unmodelled = f"{settings.path} has [Helixscan], and what its numbers mean is not known."
    elif abs(tilt := settings.number("Tilt", _GEOMETRY) or 0) > _SLIGHT_TILT:
        contents.unmodelled = f"{settings.path} has Tilt={tilt:g}, whose unit and sign are not known."
    return contents


def is_in_parts(settings: Settings) -> bool:
    """Tell whether some settings are of one of several scans that lie above each other."""
    return settings.has_section("Multiscan") and settings.number("Active", "Multiscan") != 0
