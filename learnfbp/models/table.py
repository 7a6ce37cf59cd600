"""The one table of models, through which `train`, `evaluate`, `reconstruct` and `load` find a name or a file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from learnfbp.filters import FilterLike, as_filter
from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker
from learnfbp.models.bank import FilterBank
from learnfbp.models.base import Reconstructor
from learnfbp.models.fbp import FBP
from learnfbp.models.loop.model import FilterLoop
from learnfbp.models.network import Network
from learnfbp.models.spectral import Discrepancy, Spectral
from learnfbp.models.variation import TotalVariation
from learnfbp.models.volume_bank import VolumeBank
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, one_of
from learnfbp.system.files import PathLike, reading

MODELS: dict[str, type[Reconstructor]] = {
    "fbp": FBP,
    "svd": Spectral,
    "discrepancy": Discrepancy,
    "bank": FilterBank,
    "loop": FilterLoop,
    "tv": TotalVariation,
    "module": Network,
}


def method_names() -> dict[str, type[Reconstructor]]:
    """Return each name that gives a model without training, with its class."""
    return {name: kind for kind in MODELS.values() for name in kind.names()}


def is_method(value: Any) -> bool:
    """Tell whether a text is one of those names, with or without numbers, or looks like the path of a file."""
    path = Path(value)
    return str(value).split(":")[0] in method_names() or path.suffix.lower() == ".npz" or path.is_file()


def kind_of(file: FilterFile) -> type[Reconstructor]:
    """Return the class of a file's model."""
    kind = MODELS[one_of("model", file.model, MODELS)]
    return VolumeBank if kind is FilterBank and file.options.get("across_slices") else kind


class Method(NamedTuple):
    """A checked name, file or filter, from which `build` makes the model once the geometry is known.

    Attributes:
        kind: The class of the model.
        given: The name, the path or the filter.
        file: The contents of the file at that path.
    """

    kind: type[Reconstructor]
    given: Any
    file: FilterFile | None = None

    @classmethod
    def of(cls, value: FilterLike) -> "Method":
        """Look a name up, or read a file. Any other value is a filter for FBP."""
        if not isinstance(value, str | os.PathLike):
            return cls(FBP, as_filter(value))
        if isinstance(value, str) and (kind := method_names().get(value.split(":")[0])):
            kind.check_name(value)
            return cls(kind, value)
        if isinstance(value, str) and not is_method(value) and len(Path(value).parts) < 2:
            raise InputError(
                f"Unknown filter {value!r}. Give a filter file, or choose from: {', '.join(method_names())}. "
                "`learnfbp reconstruct` also takes learn and learn:STRENGTH."
            )
        file = FilterFile.read(value)
        return cls(kind_of(file), Path(value), file)

    def build(self, geometry: Geometry | None, network: Maker | None = None, **options: Any) -> Reconstructor:
        """Return the frozen model. Any `options` are arguments of its class, and overrule those in a file."""
        if self.file is None:
            assert geometry is not None
            return self.kind.named(self.given, geometry, **options).requires_grad_(False).eval()
        with reading(self.given, "a filter file"):
            file = replace(self.file, options=self.file.options | options)
            return self.kind.from_file(file, geometry or file.geometry, network)


def resolve(method: FilterLike, geometry: Geometry, model: Maker | None = None) -> Reconstructor:
    """Return the model that a name or a file stands for.

    Args:
        method: A name such as `hann:0.8`, `auto`, `tv:0.3` or `loop`, or a filter file.
        geometry: The rays.
        model: For the weights of your own network, its class.

    Returns:
        The model, frozen and in evaluation mode.

    Example:
        >>> from learnfbp import ParallelGeometry
        >>> resolve("tv:0.3", ParallelGeometry(32, 20)).weight
        0.3
    """
    return Method.of(method).build(geometry, model)


def load(path: PathLike, geometry: Geometry | None = None, model: Maker | None = None) -> Reconstructor:
    """Return the model that was saved at `path`, with its parameters frozen.

    Args:
        path: A filter file.
        geometry: Another geometry to carry the model to, in physical units. A warning says when that takes
            extrapolation. A bank or a network takes another axis or image size, and views like those of its training.
        model: For the weights of your own network, its class. What a file names is never imported.

    Returns:
        The model, in evaluation mode and on the CPU. It maps sinograms to images.
    """
    return Method.of(Path(path)).build(geometry, model)
