"""The reconstructors."""

from learnfbp.models.arguments import Configured as Configured
from learnfbp.models.arguments import Maker as Maker
from learnfbp.models.arguments import SliceNetwork as SliceNetwork
from learnfbp.models.arguments import name_of as name_of
from learnfbp.models.arguments import takes as takes
from learnfbp.models.bank import LEARN as LEARN
from learnfbp.models.bank import MAX_FILTERS as MAX_FILTERS
from learnfbp.models.bank import MAX_HIDDEN as MAX_HIDDEN
from learnfbp.models.bank import Bank as Bank
from learnfbp.models.bank import FilterBank
from learnfbp.models.bank import check_layers as check_layers
from learnfbp.models.base import Number as Number
from learnfbp.models.base import Reconstructor
from learnfbp.models.bootstrap import Uncertainty as Uncertainty
from learnfbp.models.chambolle_pock import ChambollePock as ChambollePock
from learnfbp.models.error_map import uncertainty
from learnfbp.models.error_map import why_no_error_map as why_no_error_map
from learnfbp.models.fbp import FBP
from learnfbp.models.iteration import ScanStatistics as ScanStatistics
from learnfbp.models.iteration import Solver as Solver
from learnfbp.models.iteration import measure as measure
from learnfbp.models.iteration import working_geometry as working_geometry
from learnfbp.models.loop.model import MAX_ROUNDS as MAX_ROUNDS
from learnfbp.models.loop.model import FilterLoop
from learnfbp.models.loop.regions import REGIONS as REGIONS
from learnfbp.models.loop.regions import share_map as share_map
from learnfbp.models.loop.rounds import State as State
from learnfbp.models.loop.turning import has_wedge as has_wedge
from learnfbp.models.loop.turning import rotated as rotated
from learnfbp.models.loop.unrolled import UnrolledSolver as UnrolledSolver
from learnfbp.models.loop.unrolled import usual_rounds as usual_rounds
from learnfbp.models.mixers import Mixer as Mixer
from learnfbp.models.network import Network
from learnfbp.models.plain import as_model as as_model
from learnfbp.models.plain import evaluating as evaluating
from learnfbp.models.plain import filters_in as filters_in
from learnfbp.models.primal_dual import PrimalDual
from learnfbp.models.spectral import Discrepancy, Spectral
from learnfbp.models.stages import Stages as Stages
from learnfbp.models.stages import WindowAcross as WindowAcross
from learnfbp.models.stages import WithNeighbours as WithNeighbours
from learnfbp.models.stages import rows_of as rows_of
from learnfbp.models.svd.choice import choose_decomposition as choose_decomposition
from learnfbp.models.table import MODELS as MODELS
from learnfbp.models.table import Method as Method
from learnfbp.models.table import is_method as is_method
from learnfbp.models.table import kind_of as kind_of
from learnfbp.models.table import load, resolve
from learnfbp.models.table import method_names as method_names
from learnfbp.models.trained_views import ViewRange as ViewRange
from learnfbp.models.unet import UNet
from learnfbp.models.variation import TotalVariation
from learnfbp.models.volume_bank import BANDS_A_SLICE as BANDS_A_SLICE
from learnfbp.models.volume_bank import OFFSETS as OFFSETS
from learnfbp.models.volume_bank import VolumeBank
from learnfbp.models.volume_bank import neighbours as neighbours
from learnfbp.models.workspace import Advance as Advance
from learnfbp.models.workspace import Begin as Begin
from learnfbp.models.workspace import InMemory as InMemory
from learnfbp.models.workspace import Work as Work

ScanVariation = TotalVariation

# The public names. The others above are offered to the package's own layers.
__all__ = [
    "FBP",
    "Discrepancy",
    "FilterBank",
    "FilterLoop",
    "Network",
    "PrimalDual",
    "Reconstructor",
    "ScanVariation",
    "Spectral",
    "TotalVariation",
    "UNet",
    "VolumeBank",
    "load",
    "resolve",
    "uncertainty",
]
