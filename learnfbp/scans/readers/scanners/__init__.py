"""Laboratory scanners that write a folder of frames and a file of settings. One module for each maker."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from learnfbp.scans.readers.contents import Contents, Request
from learnfbp.scans.readers.scanners import bruker, nikon, waygate
from learnfbp.scans.readers.scanners.views import PartsError as PartsError
from learnfbp.scans.readers.scanners.views import parts_error
from learnfbp.scans.readers.settings import Settings
from learnfbp.system.checks import InputError


class Maker(NamedTuple):
    """One maker's settings.

    Attributes:
        recognises: Tells this maker's settings from other files with the same extension.
        read: Opens the scan that the settings describe.
        frames_named: Returns the name of that scan's frames.
        is_in_parts: Tells whether that scan was taken in several parts.
    """

    recognises: Callable[[Path], bool]
    read: Callable[[Settings], Contents]
    frames_named: Callable[[Settings], str] = lambda settings: settings.path.stem
    is_in_parts: Callable[[Settings], bool] = lambda settings: False


MAKERS = {
    ".xtekct": Maker(lambda _: True, nikon.read, nikon.frames_named),
    ".xtekhelixct": Maker(lambda _: True, nikon.read, nikon.frames_named),
    ".log": Maker(bruker.recognises, bruker.read, bruker.frames_named, bruker.is_in_parts),
    ".pca": Maker(lambda _: True, waygate.read, is_in_parts=waygate.is_in_parts),
}
_RESULTS = ("_rec", "_recon")  # The settings of a reconstruction repeat those of its scan.


def is_settings(path: Path) -> bool:
    """Tell whether a file holds a scanner's settings."""
    maker = MAKERS.get(path.suffix.lower())
    return maker is not None and not path.name.startswith(".") and path.is_file() and maker.recognises(path)


def settings_in(folder: Path, request: Request) -> Path | None:
    """Return the settings of the scan in a folder, if it has any."""
    found = [path for path in sorted(folder.iterdir()) if is_settings(path)]
    if request.dataset:
        found = [path for path in found if request.dataset.lower() in path.name.lower()]
    found = [path for path in found if not path.stem.lower().rstrip("_").endswith(_RESULTS)] or found
    found = [path for path in found if "_iif" not in path.stem.lower()] or found  # Bruker's references for drift.
    parts = [path for path in found if MAKERS[path.suffix.lower()].is_in_parts(Settings(path))]
    if parts and not (request.dataset and len(found) == 1):
        raise parts_error(folder, [path for path in parts if "~" in path.name] or parts)  # Bruker marks its parts so.
    if len(found) > 1 and len({MAKERS[path.suffix.lower()].frames_named(Settings(path)) for path in found}) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(f"{folder} has the settings of several scans ({names}). Give one of those files as the scan.")
    return min(found, key=lambda path: len(path.name), default=None)  # Copies add to the name.


def read(path: Path) -> Contents:
    """Read the scan whose settings are at `path`."""
    return MAKERS[path.suffix.lower()].read(Settings(path))
