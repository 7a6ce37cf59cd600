"""Waygate and phoenix: a `.pca` file. Lengths are in mm."""

from learnfbp.checks import InputError
from learnfbp.scans.readers.contents import Cone, Contents
from learnfbp.scans.readers.scanners.views import Plan, open_views
from learnfbp.scans.readers.settings import Settings

_GEOMETRY = "Geometry"


def read(settings: Settings) -> Contents:
    """The spacing is the voxel's times the magnification, which holds for any binning."""
    to_axis, to_detector, voxel = (settings.needed(key, _GEOMETRY) for key in ("FOD", "FDD", "VoxelSizeX"))
    count = int(settings.needed("NumberImages", "CT", is_count=True))
    if not (sector := settings.number("RotationSector", "CT")):
        raise InputError(f"{settings.path} has no RotationSector in [CT]. Add it, in degrees.")
    name, shape = settings.path.stem, (settings.number("DimY", "Image"), settings.number("DimX", "Image"))
    plan = Plan(
        settings.path.parent,
        (name, f"{name}_"),
        1,
        count,
        shape,
        0.0,
        sector / count,
        settings.number("FreeRay", "Image"),
    )

    contents = open_views("Waygate folder", settings, plan)
    contents.fan, contents.detector_spacing = (to_axis, to_detector), voxel * to_detector / to_axis
    centre, offset = (settings.number(key, _GEOMETRY) for key in ("cx", "CalibValue"))
    axis = None if centre is None else centre + (offset or 0.0)
    contents.cone = Cone(
        settings.number("cy", _GEOMETRY), (settings.number("VoxelSizeY", _GEOMETRY) or voxel) / voxel, axis
    )
    return contents
