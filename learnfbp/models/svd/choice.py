"""Choose a decomposition for a geometry, and refuse one that cannot be made."""

from functools import lru_cache

from learnfbp.geometry import Geometry, refuse_cone
from learnfbp.models.svd.basis import Basis
from learnfbp.models.svd.beams import FanDisc, ParallelDisc, disc_bytes
from learnfbp.models.svd.dense import DenseBasis, dense_bytes
from learnfbp.models.svd.views import EvenViews
from learnfbp.system.checks import InputError, one_of, require_memory

DECOMPOSITIONS = ("dense", "disc")
# The default is dense up to this size, which takes minutes. It is fixed, so that all machines make the same choice.
_DENSE_BYTES = 4e9
_MOST_OFF_CENTRE = 0.1  # Of the detector. Further off, a parallel scan sees each side in only one half of its turn.


def why_no_disc(geometry: Geometry) -> str | None:
    """Return what the SVD on the disc needs and this geometry lacks, if anything."""
    if EvenViews.of(geometry) is None:
        return f"views that are evenly spread over {'360' if geometry.has_source else '180 or 360'} degrees"
    off_centre = abs(geometry.axis - (geometry.detectors - 1) / 2) / geometry.detectors
    if off_centre > _MOST_OFF_CENTRE and not geometry.has_source:
        return f"an axis within {_MOST_OFF_CENTRE:.0%} of the detector's width from its middle"
    return None


def choose_decomposition(geometry: Geometry, wanted: str | None = None) -> str:
    """Return `wanted`, or else `dense` if that is small or the only one. Nothing is computed or allocated."""
    refuse_cone(geometry, "The SVD")
    lacking, size = why_no_disc(geometry), geometry.image_size
    usual = "dense" if lacking or dense_bytes(geometry) <= _DENSE_BYTES else "disc"
    if one_of("decomposition", usual if wanted is None else wanted, DECOMPOSITIONS) == "dense":
        other = f". Larger ones need {lacking}" if lacking else ", or model.decomposition=disc"
        fix = f"Use model=fbp, or a smaller image{other}."
        require_memory(dense_bytes(geometry), f"The dense SVD for {size} x {size} pixels", fix)
        return "dense"
    if lacking or (views := EvenViews.of(geometry)) is None:
        raise InputError(f"The SVD on the disc needs {lacking}. Use model.decomposition=dense, or model=fbp.")
    work = f"The SVD for {geometry.views} views of {geometry.detectors} cells"
    require_memory(disc_bytes(geometry, views), work, "Use fewer cells or views, or model=fbp.")
    return "disc"


@lru_cache(maxsize=1)
def decompose(geometry: Geometry, interpolation: str, decomposition: str) -> Basis:
    """Return the basis that `choose_decomposition` has named."""
    if decomposition == "dense" or (views := EvenViews.of(geometry)) is None:
        return DenseBasis(geometry, interpolation)
    return FanDisc(geometry, views) if geometry.has_source else ParallelDisc(geometry, views)
