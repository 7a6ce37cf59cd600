"""Open the numbered frames of any maker's folder. The scanner has divided them by their flats already."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from learnfbp.scans.readers.contents import Angles, Contents
from learnfbp.scans.readers.frames import FRAME_FORMATS, open_series
from learnfbp.scans.readers.settings import Settings
from learnfbp.scans.readers.stored import in_memory
from learnfbp.system.checks import InputError, LearnFBPWarning

_AIR_QUANTILE, _AIR_SMOOTHING = 0.99, 5  # Air is the brightest part of a frame that is smoothed over so many cells.


class PartsError(InputError):
    """A scan was taken in several parts, and the user has chosen none."""


def parts_error(whole: Path, parts: list[Path]) -> PartsError:
    """Return the refusal of a folder or a file that stands for a `whole` scan, with the settings of its `parts`."""
    names = ", ".join(path.name for path in parts)
    return PartsError(
        f"{whole} is of connected scans, which are not joined. Give the settings of one part as the scan: {names}."
    )


class Plan(NamedTuple):
    """The frames that a scanner's settings promise.

    Attributes:
        folder: The folder of the frames.
        prefixes: The possible names before a frame's number, with the likeliest first.
        first: The number of the first frame.
        views: The number of views. Any later frames repeat the first view.
        shape: The rows and columns of a frame, as far as the settings give them.
        start: The angle of the first view, in degrees.
        step: The angle from one view to the next, in degrees.
        air: The value of air, if the settings give it.
    """

    folder: Path
    prefixes: tuple[str, ...]
    first: int
    views: int
    shape: tuple[float | None, float | None]
    start: float
    step: float
    air: float | None


def _numbered(plan: Plan, settings: Settings) -> dict[int, Path]:
    files = sorted(plan.folder.iterdir()) if plan.folder.is_dir() else []
    for prefix in plan.prefixes:
        pattern = re.compile(f"{re.escape(prefix)}([0-9]{{3,}})", re.IGNORECASE)
        for kind in FRAME_FORMATS.values():
            named = ((pattern.fullmatch(path.stem), path) for path in files if path.suffix.lower() in kind.suffixes)
            if found := {int(match[1]): path for match, path in named if match}:
                return dict(sorted(found.items()))
    raise InputError(
        f"{settings.path.name} is from a cone-beam scanner, and its frames {plan.prefixes[0]}0001.tif and so on are "
        f"not in {plan.folder}. Put them there, or give their folder with --cone and --detector-spacing."
    )


def open_views(kind: str, settings: Settings, plan: Plan) -> tuple[Contents, np.ndarray]:
    """Return the frames with their angles and a flat that has the value of air, and each frame's place in the plan."""
    found = _numbered(plan, settings)
    first = min(plan.first, min(found))
    views = {number - first: path for number, path in found.items() if number - first < plan.views}
    if len(views) < 2:
        raise InputError(f"{settings.path} plans {plan.views} views, and {len(views)} are there. Check both.")
    data = open_series(plan.folder, list(views.values()))
    if any(planned and planned != size for planned, size in zip(plan.shape, data.shape[1:], strict=False)):
        rows, columns = (f"{size:g}" if size else "any" for size in plan.shape)
        raise InputError(
            f"{settings.path} is for frames of {rows} x {columns}, and these have the shape {data.shape[1:]}. "
            "If they were binned or cropped, give their folder with --cone and --detector-spacing."
        )
    places = np.array(list(views))
    degrees = plan.start + plan.step * places
    contents = Contents(kind, data, "projections", angles=Angles(degrees, "degrees", settings.path.name))
    if extra := len(found) - len(views):
        contents.notes.append(f"Left out the last {extra} of the frames, which follow the {plan.views} views.")
    if (missing := plan.views - len(views)) > 1 or max(views) >= len(views):  # Some scanners count one too many.
        message = f"{missing} of the {plan.views} views in {settings.path.name} have no file. Expect streaks."
        warnings.warn(message, LearnFBPWarning, stacklevel=2)

    air = plan.air or float(
        np.quantile(scipy.ndimage.uniform_filter(data.read(slice(1))[0], _AIR_SMOOTHING), _AIR_QUANTILE)
    )
    contents.flats = in_memory(settings.path, np.broadcast_to(np.float32(air), (1, *data.shape[1:])))
    contents.notes.append(f"The scanner has applied its flats. In their place, air is taken as {air:.6g}.")
    contents.values, contents.unit = "intensities", "mm"
    return contents, places
