"""The reconstructors."""

from learnfbp.models.bank import FilterBank
from learnfbp.models.base import Reconstructor
from learnfbp.models.decomposition import check_svd_size as check_svd_size
from learnfbp.models.fbp import FBP
from learnfbp.models.loading import MODELS as MODELS
from learnfbp.models.loading import load
from learnfbp.models.spectral import Discrepancy, Spectral

# The public names. The others above are offered to the package's own layers.
__all__ = ["FBP", "Discrepancy", "FilterBank", "Reconstructor", "Spectral", "load"]
