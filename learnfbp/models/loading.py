"""Open whichever model a filter file holds."""

from typing import Any

from learnfbp.checks import one_of
from learnfbp.files import PathLike, reading
from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker
from learnfbp.models.asking import takes
from learnfbp.models.bank import FilterBank
from learnfbp.models.base import Reconstructor
from learnfbp.models.fbp import FBP
from learnfbp.models.loop.model import FilterLoop
from learnfbp.models.network import Network
from learnfbp.models.scan_variation import ScanVariation
from learnfbp.models.spectral import Spectral
from learnfbp.models.volume_bank import VolumeBank
from learnfbp.storage import FilterFile

MODELS: dict[str, type[Reconstructor]] = {
    "fbp": FBP,
    "svd": Spectral,
    "bank": FilterBank,
    "loop": FilterLoop,
    "tv": ScanVariation,
    "module": Network,
}


def load(path: PathLike, geometry: Geometry | None = None, model: Maker | None = None) -> Reconstructor:
    """Return the model that was saved at `path`, with its parameters frozen.

    Args:
        path: A filter file.
        geometry: Another geometry to carry the model to, in physical units. A warning says when that takes
            extrapolation. A filter bank takes another axis or image size, and refuses other spacings or views.
        model: For the weights of your own network, its class. What a file names is never imported.

    Returns:
        The model, in evaluation mode and on the CPU. It maps sinograms to images.
    """
    return rebuilt(FilterFile.read(path), path, geometry, model)


def kind_of(file: FilterFile) -> type[Reconstructor]:
    """Return the class of a file's model."""
    kind = MODELS[one_of("model", file.model, MODELS)]
    return VolumeBank if kind is FilterBank and file.options.get("across_slices") else kind


def built(file: FilterFile, geometry: Geometry | None, maker: Maker | None = None) -> Reconstructor:
    """Return the model that a file holds, frozen, on its own geometry or another."""
    build: Any = kind_of(file)._from_file
    model = build(file, geometry or file.geometry, **({"maker": maker} if takes(build, "maker") else {}))
    model.method, model.noise = file.method, file.noise
    return model.requires_grad_(False).eval()


def rebuilt(file: FilterFile, path: PathLike, geometry: Geometry | None, maker: Maker | None = None) -> Reconstructor:
    """The same for a file that has been read from `path`, and may be damaged."""
    with reading(path, "a filter file"):
        return built(file, geometry, maker)
