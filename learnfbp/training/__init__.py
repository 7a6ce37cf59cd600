"""The ways to fit a model."""

from learnfbp.training.adam import plain_hardware_errors as plain_hardware_errors
from learnfbp.training.adam import quiet_lightning as quiet_lightning
from learnfbp.training.angles import check_angles_can_be_learned as check_angles_can_be_learned
from learnfbp.training.angles import learned_angles
from learnfbp.training.calling import as_images as as_images
from learnfbp.training.calling import measures as measures
from learnfbp.training.calling import pooled as pooled
from learnfbp.training.distributed import gathered as gathered
from learnfbp.training.distributed import mean_loss
from learnfbp.training.fits import FITS as FITS
from learnfbp.training.fits import is_network as is_network
from learnfbp.training.fitter import WITHOUT_TRUTH as WITHOUT_TRUTH
from learnfbp.training.fitter import Fitter
from learnfbp.training.losses import Equivariant, Recorrupted, Splitting
from learnfbp.training.recorruption import slices_to_use as slices_to_use
from learnfbp.training.selection import ScanData as ScanData
from learnfbp.training.selection import learn_best as learn_best
from learnfbp.training.self_supervised import learn_bank
from learnfbp.training.settings import FitSettings, ModelSettings, TrainerSettings
from learnfbp.training.volume_examples import VolumeReader as VolumeReader

# The public names. The others above are offered to the package's own layers.
__all__ = [
    "Equivariant",
    "FitSettings",
    "Fitter",
    "ModelSettings",
    "Recorrupted",
    "Splitting",
    "TrainerSettings",
    "learn_bank",
    "learned_angles",
    "mean_loss",
]
