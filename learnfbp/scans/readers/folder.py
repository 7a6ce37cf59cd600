"""A folder of images, with projections, flats and darks side by side or in subfolders."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from learnfbp.scans.readers import esrf
from learnfbp.scans.readers.angle_files import take_angles_beside
from learnfbp.scans.readers.contents import Angles, Contents, Request
from learnfbp.scans.readers.frames import FRAME_FORMATS, open_frames, open_series
from learnfbp.scans.readers.series import Series, arrange, pattern_of, places, role_of, words_of
from learnfbp.system.checks import InputError
from learnfbp.system.files import natural_order

_RIVAL_SHARE = 0.25  # Another series with this share of the main one's files could be the scan too. Fewer are strays.
_PROJECTION_WORDS = {"tomo", "proj", "projs", "projection", "projections", "radios", "raw", "data"}
_RESULT_WORDS = {"rec", "recon", "reco", "reconstruction", "slice", "slices", "preview"}
_LATE_WORDS = re.compile("after|post|end|final")
_LISTED = 3

Groups = dict[str, list[Path]]


def _visible(folder: Path) -> list[Path]:
    return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=natural_order)


def _images(folder: Path) -> tuple[str, list[Path]]:
    """Return the scan's format and its files, in the folder and its subfolders. A few files of another are strays."""
    files = [path for place in (folder, *filter(Path.is_dir, _visible(folder))) for path in _visible(place)]
    found = {
        name: [path for path in files if path.suffix.lower() in one.suffixes] for name, one in FRAME_FORMATS.items()
    }
    most = max(map(len, found.values()))
    if not most:
        kinds = ", ".join(FRAME_FORMATS)
        raise InputError(
            f"{folder} has no images ({kinds}). It should hold one numbered series, and any flats and darks."
        )
    return next((name, paths) for name, paths in found.items() if len(paths) >= _RIVAL_SHARE * most)


def _groups(folder: Path, files: list[Path]) -> Groups:
    """Group files by their subfolders, and by their names without numbers."""
    groups: Groups = {}
    for path in files:
        place = "" if path.parent == folder else f"{path.parent.name}/"
        groups.setdefault(place + pattern_of(path), []).append(path)
    return groups


def _words(name: str, groups: Groups) -> set[str]:
    return words_of(f"{name.rpartition('/')[0]} {groups[name][0].stem}")


def _main(folder: Path, groups: Groups, dataset: str | None) -> str:
    """Choose the series of the projections."""
    if dataset is not None and (named := [name for name in groups if dataset.lower() in name.lower()]):
        return max(named, key=lambda name: len(groups[name]))
    # A word that all series share, as in `white_tooth_001`, names the sample.
    shared = set.intersection(*(_words(name, groups) for name in groups))
    names = [name for name in groups if not role_of(_words(name, groups) - shared)] or list(groups)
    most = max(len(groups[name]) for name in groups)
    if max(len(groups[name]) for name in names) < _RIVAL_SHARE**2 * most:  # Only strays, beside a `white_tooth`.
        names = list(groups)
    most = max(len(groups[name]) for name in names)
    names = [name for name in names if len(groups[name]) >= _RIVAL_SHARE * most]
    names = [name for name in names if "/" not in name] or names
    names = [name for name in names if _words(name, groups) & _PROJECTION_WORDS] or names
    names = [name for name in names if not _words(name, groups) & _RESULT_WORDS] or names
    names = [name for name in names if not role_of(_words(name, groups) - shared, loosely=True)] or names
    if len(names) > 1:
        raise InputError(
            f"{folder} has several series of images ({', '.join(names[:5])}). "
            "Pass --dataset with a part of the name of the one that is the scan."
        )
    return names[0]


def _role(name: str, main: str, groups: Groups) -> str | None:
    """Tell what a series is from the words in which its name differs from that of the projections."""

    def counted(one: str) -> Counter[str]:
        return Counter(re.findall("[a-z]+", one.lower()))

    words = (_words(name, groups) - _words(main, groups)) | set(counted(name) - counted(main))
    stem = re.sub("[^a-z]", "", main.rpartition("/")[2])
    return role_of(words) or role_of({word.replace(stem, "") for word in words}, loosely=True)


def _times(name: str, flats: Series, views: Series) -> np.ndarray:
    """Return how many views came before each flat of a series."""
    if flats.counter is not None and views.counter is not None and not np.isin(flats.counter, views.counter).any():
        times = np.searchsorted(views.counter, flats.counter)
        if times.any():
            return times
    return np.full(len(flats.paths), len(views.paths) if _LATE_WORDS.search(name) else 0)


def read(folder: Path, request: Request) -> Contents:
    """Sort the files into projections, flats, darks and strays."""
    kind, files = _images(folder)
    beside = [path for path in files if path.parent == folder]
    if kind == "EDF" and request.dataset is None and (info := esrf.info_file(folder, beside)):
        return esrf.read(folder, beside, info)
    groups = _groups(folder, files)
    if request.role != "data" and all(role_of(_words(name, groups)) == request.role for name in groups):
        return Contents(f"{kind} folder", open_frames(folder, [path for some in groups.values() for path in some]))
    main = _main(folder, groups, request.dataset)
    views = arrange(groups[main])
    layout = "sinograms" if "sino" in main.lower() else "projections"
    contents = Contents(f"{kind} folder", open_series(folder, views.paths), layout if len(views.paths) > 1 else None)

    roles = {name: _role(name, main, groups) for name in groups if name != main}
    flats, darks = (
        {name: arrange(groups[name]) for name in roles if roles[name] == role} for role in ("flats", "darks")
    )
    contents.flats, contents.darks = (
        open_frames(folder, [path for one in some.values() for path in one.paths]) if some else None
        for some in (flats, darks)
    )
    if kind == "EDF" and [path.stem.lower() for one in darks.values() for path in one.paths] == ["darkend0000"]:
        raise InputError(f"darkend0000 is a sum of darks, and {folder} lacks the .info file with their count. Add it.")
    if flats:
        contents.flat_times = np.concatenate([_times(name, one, views) for name, one in flats.items()])
    if strays := [path.relative_to(folder) for name in roles if not roles[name] for path in groups[name]]:
        listing = ", ".join(map(str, strays[:_LISTED]))
        if len(strays) > _LISTED:
            listing += ", ..."
        contents.notes.append(f"Left out {len(strays)} files that are not in the series {main}: {listing}.")

    if views.counter is not None and layout == "projections":
        taken = [one.counter for one in (*flats.values(), *darks.values()) if one.counter is not None]
        contents.numbers = places(views.counter, np.concatenate([[], *taken]))
    if views.degrees is not None and layout == "projections":
        contents.angles = Angles(views.degrees, "degrees", "the names of the files")
    for place in dict.fromkeys((views.paths[0].parent, folder)):
        if contents.angles is None and request.role == "data":
            take_angles_beside(contents, place, lambda _: True)
    return contents
