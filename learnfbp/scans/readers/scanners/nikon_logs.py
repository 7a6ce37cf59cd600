"""Nikon's logs of angles, `_ctdata.txt` and `.ang`. After some headings, each line has a view's number and degrees."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from learnfbp.scans.readers.angle_files import lines_of, number_in, text_in
from learnfbp.scans.readers.contents import Angles, Contents
from learnfbp.scans.readers.scanners.views import Plan
from learnfbp.scans.readers.settings import Settings
from learnfbp.system.checks import InputError

_HEADING = re.compile("angle|proj", re.IGNORECASE)
_SAME_ANGLE = 0.25  # In steps. A log that strays less from the even steps confirms them.


def _find(settings: Settings, names: Sequence[str], plan: Plan) -> Path | None:
    files = {path.name.lower(): path for folder in (plan.folder, settings.path.parent) for path in folder.iterdir()}
    wanted = [f"{name}{ending}".lower() for ending in ("_ctdata.txt", ".ang") for name in names]
    return next((files[name] for name in (*wanted, "_ctdata.txt") if name in files), None)


def _cells(line: str) -> list[str]:
    """Split a line. A comma is the delimiter only if there is no other, and else the decimal mark."""
    cells = re.findall(r'[^\s:;"]+', line)
    return [cell.strip(",") for cell in cells if cell.strip(",")] if len(cells) > 1 else line.split(",")


def _turns(path: Path, step: float) -> np.ndarray:
    """Return the degrees from the first view to each view. They run the way of `step`, since logs differ in sign."""
    lines = lines_of(text_in(path))[0]
    start = max((place + 1 for place, (_, line) in enumerate(lines) if _HEADING.search(line)), default=0)
    has_times = start > 0 and "time" in lines[start - 1][1].lower()  # A time must not pass for a missing angle.
    degrees, numbers = [], []
    for number, line in lines[start:]:
        cells = _cells(line)
        if len(cells) < (3 if has_times else 2) or not cells[0].isdecimal():
            raise InputError(f"Line {number} of {path} is not the number of a view and its angle.")
        numbers.append(int(cells[0]))
        degrees.append(number_in(path, number, cells[1]))
    if numbers and (numbers[0] > 1 or (np.diff(numbers) != 1).any()):
        raise InputError(f"{path} does not list the views one by one from the first.")
    turns = np.unwrap(degrees, period=360)
    turns -= turns[:1]
    return -turns if np.sign(np.diff(turns)).sum() * step < 0 else turns


def take_logged_angles(
    contents: Contents, settings: Settings, names: Sequence[str], plan: Plan, places: np.ndarray
) -> None:
    """Give the frames at `places` the angles of a log that is named for one of `names`, if there is such a log."""
    if (path := _find(settings, names, plan)) is None:
        return
    if settings.text("AngleFile_Use").lower() == "false":
        contents.notes.append(f"{path.name} is not used, since {settings.path.name} has AngleFile_Use=False.")
        return
    try:
        turns = _turns(path, plan.step)
    except InputError as error:
        contents.angle_problem = f"{error} Mend it, or move it away to use even steps."
        return
    if len(turns) > places[-1] and turns.any():
        contents.angles = Angles(plan.start + turns[places], "degrees", path.name)
    elif (np.abs(turns - plan.step * np.arange(len(turns))) > _SAME_ANGLE * abs(plan.step)).any():
        contents.angle_problem = (
            f"{path} contradicts the AngularStep of {settings.path.name}, and does not give each view its own angle. "
            "Move it away to use even steps."
        )
