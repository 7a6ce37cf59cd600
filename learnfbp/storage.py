"""The filter file: plain arrays and one JSON string in a .npz archive. docs/export.md describes the format."""

import json
import zipfile
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import learnfbp
from learnfbp.geometry import Geometry, geometry_from
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, reading, write_arrays, written_whole

FORMAT_VERSION = 6
MAX_BYTES = 2**30
_STRAY = "allow_pickle"  # Files that were written under numpy 2.0 or 2.1 may hold this argument as an array.


def write_archive(path: PathLike, metadata: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write a .npz archive whole, or not at all."""
    with written_whole(path) as partial, partial.open("wb") as stream:
        write_arrays(stream, {"metadata": np.array(json.dumps(metadata)), **arrays})


def read_archive(path: PathLike, kind: str, fix: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the metadata and the arrays of a file of some `kind`. Nothing is unpickled."""
    with zipfile.ZipFile(path) as archive:
        if "metadata.npy" not in archive.namelist():
            raise InputError(f"{path} is not a {kind}. {fix}")
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise InputError(f"{path} unpacks to more than 1 GiB, the limit for a {kind}.")
    with np.load(path, allow_pickle=False) as contents:
        arrays = {name: contents[name] for name in contents.files if name not in ("metadata", _STRAY)}
        return json.loads(contents["metadata"].item()), arrays


@dataclass(frozen=True)
class FilterFile:
    """The contents of a filter file.

    Attributes:
        model: A kind of model, such as `fbp`.
        geometry: The geometry for which it was made.
        method: How it was made.
        noise: The noise for which it was made, if known.
        options: The model's settings.
        arrays: The model's numbers.
    """

    model: str
    geometry: Geometry
    method: str
    noise: dict[str, Any] | None
    options: dict[str, Any]
    arrays: dict[str, np.ndarray] = field(repr=False)

    def metadata(self) -> dict[str, Any]:
        """Return all but the arrays, ready for JSON."""
        if not all(np.isfinite(array).all() for array in self.arrays.values()):
            raise InputError("The model has NaN or infinite values, so it was not saved. Lower the learning rate.")
        metadata = {"format_version": FORMAT_VERSION, "library_version": learnfbp.__version__}
        metadata |= {name: getattr(self, name) for name in ("model", "method", "noise", "options")}
        return metadata | {"geometry_kind": self.geometry.kind, "geometry": self.geometry.to_dict()}

    def write(self, path: PathLike) -> None:
        """Write the file whole, or not at all."""
        write_archive(path, self.metadata(), self.arrays)

    @classmethod
    def read(cls, path: PathLike) -> "FilterFile":
        """Read a file of this or an earlier format version. Nothing in it is unpickled."""
        with reading(path, "a filter file"):
            metadata, arrays = read_archive(path, "filter file", "Give the filter.npz of a run, or of `save`.")
            if "recipe_version" in metadata:
                raise InputError(f"{path} is a recipe, and no filter file. Give it to --recipe.")
            return cls.of(path, metadata, arrays)

    @classmethod
    def of(cls, path: PathLike, metadata: dict[str, Any], arrays: dict[str, np.ndarray]) -> "FilterFile":
        """Return the filter file with this `metadata` and these `arrays`, after checking them. Errors name `path`."""
        if metadata["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {metadata['format_version']}, and this learnfbp reads up to "
                f"{FORMAT_VERSION}. Upgrade learnfbp."
            )
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError(f"{path} has NaN or infinite values. Fit and save the filter again.")
        if lacking := {"model", "geometry", "method", "noise", "options"} - set(metadata):
            raise InputError(
                f"{path} lacks {min(lacking)!r}. Upgrade learnfbp if a newer one wrote it, or save it again."
            )
        geometry = geometry_from(metadata["geometry"], metadata.get("geometry_kind"))
        return cls(metadata["model"], geometry, metadata["method"], metadata["noise"], metadata["options"], arrays)
