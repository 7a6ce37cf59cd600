"""All that was decided for a scan, as a value, and its file. docs/recipes.md describes the format."""

import dataclasses
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

import learnfbp
from learnfbp.geometry import Geometry
from learnfbp.models import Maker, Reconstructor, kind_of
from learnfbp.scans.corrections.aligning import Alignment
from learnfbp.scans.imaging.geometry import Region
from learnfbp.scans.imaging.writers import Encoding
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers import Cone
from learnfbp.scans.recipes.consistency import check_consistent
from learnfbp.scans.recipes.given import GivenFlags
from learnfbp.scans.recipes.plain import from_plain, to_plain, validated
from learnfbp.scans.recipes.sinograms import Preparation
from learnfbp.scans.recipes.source import ScanRecord, digest
from learnfbp.storage import FilterFile, read_archive, write_archive
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, reading

RECIPE_VERSION = 2
_OF_THE_MODEL = "model/"
_WORDS = ("notes", "filter_note", "warnings")
_STORED_AS = {"alignment": "settled"}  # The fields that have another name in the file.


@dataclass(frozen=True, eq=False)
class Recipe:
    """All decisions for a scan, from `decide`. Running a recipe makes no guess, so any machine gets the same slices.

    Attributes:
        source: The scan that it was made for, and how that is read.
        beam: That scan's distances, spacing and cone, after a filter file has filled their gaps.
        alignment: The angles, the axis and a cone's calibration.
        shifts: How far the sample moved in each view, under the name of the direction.
        preparation: The corrections and all other steps from the file to the model's sinograms.
        geometry: The rays of those sinograms, and the model's image.
        region: The part of that image which is kept.
        slice_spacing: The distance between slices.
        unit: The unit of all lengths, if it is known.
        model: The reconstructor.
        notes: What was read, guessed and chosen, in words.
        warnings: What may be wrong.
        filter_note: How far the filter reaches across the slices, or that it does not.
        encoding: The type, the window and the unit of the values in an output file.
        given: The user's flags, which hold for the next scan too, in place of a measurement.
    """

    source: ScanRecord
    beam: tuple[tuple[float, float] | None, float | None, Cone | None]
    alignment: Alignment
    shifts: dict[str, np.ndarray]
    preparation: Preparation
    geometry: Geometry
    region: Region
    slice_spacing: float
    unit: str | None
    model: Reconstructor
    notes: list[str]
    warnings: list[str]
    filter_note: str = ""
    encoding: Encoding = dataclasses.field(default_factory=Encoding)
    given: GivenFlags = dataclasses.field(default_factory=GivenFlags)

    def read(self, path: PathLike | None = None, **own: Any) -> Scan:
        """Read a scan in the way that this recipe's own was read.

        Args:
            path: The scan. By default it is the recipe's own.
            **own: Arguments of `read_scan` that differ for this scan, such as `flats`.
        """
        return self.source.read(path, **own)

    def with_beam(self, scan: Scan) -> Scan:
        """Return a scan with the distances, the spacing and the cone of the recipe's own."""
        fan, spacing, cone = self.beam
        return dataclasses.replace(scan, fan=fan, detector_spacing=spacing, cone=cone)

    def _contents(self, without: tuple[str, ...] = ()) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        file, arrays = self.model.as_file(), dict[str, np.ndarray]()
        names = [field.name for field in dataclasses.fields(self) if field.name not in ("model", *without)]
        values = {_STORED_AS.get(name, name): getattr(self, name) for name in names} | {"facts": self.model.statistics}
        metadata = {"recipe_version": RECIPE_VERSION, "library_version": learnfbp.__version__}
        metadata |= {"recipe": to_plain(values, arrays), "model": file.metadata()}
        return metadata, arrays | {_OF_THE_MODEL + name: array for name, array in file.arrays.items()}

    def identity(self) -> str:
        """Return a short name that two recipes share only if they give the same images."""
        metadata, arrays = self._contents(without=("source", "given", *_WORDS))
        rounded = [array.astype(np.float32) if array.dtype.kind == "f" else array for array in arrays.values()]
        return digest(self.source.fingerprint, json.dumps(metadata, sort_keys=True), *rounded)

    def save(self, path: PathLike) -> None:
        """Write a .npz archive of plain values, with the model inside. It appears whole, or not at all."""
        write_archive(path, *self._contents())

    @classmethod
    def load(cls, path: PathLike, network: Maker | None = None) -> "Recipe":
        """Read a recipe. Nothing in it is unpickled or imported.

        Args:
            path: The file.
            network: The class of your own network, if the recipe holds its weights.
        """
        with reading(path, "a recipe"):
            metadata, arrays = read_archive(path, "recipe", "Make one with --save-recipe.")
            if "recipe_version" not in metadata:
                raise InputError(f"{path} is a filter file, and no recipe. Give it to --filter.")
            if metadata["recipe_version"] > RECIPE_VERSION:
                versions = f"version {metadata['recipe_version']}, and this learnfbp reads up to {RECIPE_VERSION}"
                raise InputError(f"{path} is a recipe of {versions}. Upgrade learnfbp.")
            own = {
                name.removeprefix(_OF_THE_MODEL): one for name, one in arrays.items() if name.startswith(_OF_THE_MODEL)
            }
            file, values = FilterFile.of(path, metadata["model"], own), from_plain(metadata["recipe"], arrays)
            model = kind_of(file).from_file(file, file.geometry, network).for_scan(values.pop("facts"))
            model.stop_warning()
            for name, stored_name in _STORED_AS.items():
                values[name] = values.pop(stored_name)
            if "given" not in values:
                values["given"] = GivenFlags.guessed(file.options, values["alignment"].rays, values["preparation"])
            recipe = validated(cls, values | {"model": model})
            check_consistent(recipe)
            return recipe
