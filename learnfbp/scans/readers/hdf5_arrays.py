"""The arrays of an HDF5 file, through its links, compression plug-ins and virtual data sets."""

import tempfile
import weakref
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  # Importing it registers Blosc, bitshuffle, LZ4, Zstandard and others.
import numpy as np

from learnfbp.scans.readers.named import NamedArrays
from learnfbp.scans.readers.slabs import Slabs
from learnfbp.scans.readers.stored import Key, Stored
from learnfbp.system.cache import blaming_the_cache, cache_folder
from learnfbp.system.checks import InputError

_DEEPEST = 8  # Virtual data sets that are nested more deeply than this must be a loop.
_TALL_CHUNK = 8  # A compressed chunk of more rows than this makes slabs too large to keep.


def text_of(value: Any) -> str:
    """Return a string attribute or data set, however it was stored."""
    words = np.atleast_1d(value[()] if isinstance(value, h5py.Dataset) else value)
    return ":".join(word.decode(errors="replace") if isinstance(word, bytes) else str(word) for word in words).strip()


def open_file(path: Path) -> h5py.File:
    """Open a file to read. It takes no lock, which many network disks refuse.

    It has no cache of chunks, since HDF5 would then read a whole projection for one of its rows.
    """
    try:
        return h5py.File(path, locking=False, rdcc_nbytes=0)
    except OSError as error:
        if "locking" not in str(error):
            raise
        return h5py.File(path)  # This process has it open already, with a lock.


def survey(file: h5py.File) -> tuple[dict[str, tuple[int, ...]], dict[str, str]]:
    """Return the shape of every numeric data set, and the target of every dangling link."""
    shapes, dangling = {}, {}

    def visit(group: h5py.Group, prefix: str, above: tuple[Any, ...]) -> None:
        for name in group:
            item = group.get(name)
            if item is None:
                dangling[f"{prefix}/{name}"] = _lost_target(group, name)
            elif isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf" and item.shape is not None:
                shapes[f"{prefix}/{name}"] = item.shape
            elif isinstance(item, h5py.Group) and item.id not in above:
                visit(item, f"{prefix}/{name}", (*above, item.id))

    visit(file, "", (file.id,))
    return shapes, dangling


def _lost_target(group: h5py.Group, name: str) -> str:
    link = group.get(name, getlink=True)
    if isinstance(link, h5py.SoftLink):  # It may lead to the link that is at fault.
        parent, _, last = link.path.rpartition("/")
        holder = group.get(parent or ("/" if link.path.startswith("/") else "."))
        if isinstance(holder, h5py.Group) and isinstance(further := holder.get(last, getlink=True), h5py.ExternalLink):
            link = further
    return f"{link.path} in the file {link.filename}" if isinstance(link, h5py.ExternalLink) else link.path


def named_arrays(path: Path, file: h5py.File, shapes: dict[str, tuple[int, ...]]) -> NamedArrays:
    """Describe the arrays of an open file."""

    def identity(name: str) -> object:
        item = file[name]
        return Path(item.file.filename).resolve(), h5py.h5o.get_info(item.id).addr

    def attribute(name: str, key: str) -> str:
        return text_of(file[name].attrs.get(key, ""))

    return NamedArrays(path, shapes, partial(open_array, path, file), attribute, identity)


def _check_plug_ins(item: h5py.Dataset) -> bool:
    """Refuse a compression that cannot be decoded, and tell whether there is any."""
    settings = item.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        number, _, _, title = settings.get_filter(index)
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{item.name} in {item.file.filename} is compressed with the HDF5 filter {number} {text_of(title)}, "
                "which is not installed. Point HDF5_PLUGIN_PATH to it, or repack the file with h5repack."
            )
    return settings.get_nfilters() > 0


def _is_packed(item: h5py.Dataset) -> bool:
    return _check_plug_ins(item) and item.ndim == 3 and item.chunks[1] > _TALL_CHUNK


def _find_part(item: h5py.Dataset, written: str) -> Path:
    """Find a file of a virtual data set: where it was, or with any tail of its path beside the data set's file."""
    own = Path(item.file.filename).resolve()
    if written == ".":
        return own
    parts = PureWindowsPath(written).parts  # It takes both kinds of slashes.
    for candidate in (own.parent / written, *(own.parent.joinpath(*parts[start:]) for start in range(1, len(parts)))):
        if candidate.is_file():
            return candidate
    raise InputError(f"{item.name} in {own} refers to the missing file {written}. Put it beside {own.name}.")


def _escaped(name: bytes) -> bytes:
    """In the names of a virtual data set's parts, a lone percent sign starts a pattern."""
    return name.replace(b"%", b"%%")


def _rebuild(path: Path, item: h5py.Dataset, target: Path, depth: int = 0) -> bool:
    """Write a virtual data set anew as `data` in `target`, and tell whether any part of it is packed in tall chunks."""
    if depth > _DEEPEST:
        raise InputError(f"The virtual data sets of {path} refer to each other without end. Write them again.")
    settings, is_packed = h5py.h5p.create(h5py.h5p.DATASET_CREATE), False
    settings.set_fill_value(np.array([np.nan]))
    for number, source in enumerate(item.virtual_sources()):
        found, name = _find_part(item, source.file_name.replace("%%", "%")), source.dset_name.replace("%%", "%")
        with open_file(found) as file:
            part = file.get(name)
            is_selected = source.src_space.get_select_type() == h5py.h5s.SEL_HYPERSLABS
            if not isinstance(part, h5py.Dataset) or _is_short(part, source, is_selected):
                raise InputError(
                    f"{item.name} in {path} needs {name} in {found}, which is missing or too short. "
                    "Copy that file again, once the scan has ended."
                )
            selection = source.src_space if is_selected else h5py.h5s.create_simple(part.shape)
            if part.is_virtual:
                found, name = target.with_stem(f"{target.stem}-{number}"), "data"
                is_packed |= _rebuild(path, part, found, depth + 1)
            else:
                is_packed |= _is_packed(part)
        settings.set_virtual(source.vspace, _escaped(bytes(found)), _escaped(name.encode()), selection)
    with h5py.File(target, "w") as file:
        kind = h5py.h5t.IEEE_F32LE if np.can_cast(item.dtype, np.float32) else h5py.h5t.IEEE_F64LE
        h5py.h5d.create(file.id, b"data", kind, item.id.get_space(), settings)
    return is_packed


def _open_virtual(path: Path, item: h5py.Dataset) -> Stored:
    """Build the data set anew, since HDF5 would return zeros for a moved or missing part, without a word.

    What no part covers, such as the gap between two modules of a detector, reads as NaN.
    """
    folder = cache_folder("unpacked") or tempfile.gettempdir()
    with blaming_the_cache(folder):
        scratch = tempfile.TemporaryDirectory(dir=folder)
    try:
        is_packed = _rebuild(path, item, Path(scratch.name, "virtual.h5"))
    except BaseException:
        scratch.cleanup()
        raise

    def fetch(key: Key) -> np.ndarray:
        with open_file(Path(scratch.name, "virtual.h5")) as file:
            return np.asarray(file["data"][key])

    weakref.finalize(fetch, scratch.cleanup)
    return Stored(path, item.shape, item.dtype, fetch, is_packed)


def _is_short(part: h5py.Dataset, source: Any, is_selected: bool) -> bool:
    try:
        if is_selected:
            last_indices = source.src_space.get_select_bounds()[1]
            return any(last >= size for last, size in zip(last_indices, part.shape, strict=True))
        return part.size < source.vspace.get_select_npoints()
    except (RuntimeError, ValueError):  # A selection without an end grows with its part.
        return False


def open_array(path: Path, file: h5py.File, name: str) -> Stored:
    """Wrap a data set."""
    item = file[name]
    if item.is_virtual:
        return _open_virtual(path, item)

    def fetch(key: Key) -> np.ndarray:
        with open_file(path) as reopened:  # An open HDF5 file must not cross a fork.
            return np.asarray(reopened[name][key])

    is_compressed = _check_plug_ins(item)
    reader = Slabs(fetch, item.shape, item.chunks, item.dtype.itemsize) if is_compressed else fetch
    return Stored(path, item.shape, item.dtype, reader, _is_packed(item))
