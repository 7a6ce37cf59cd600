"""The reconstructors."""

from learnfbp.models.bank import FilterBank
from learnfbp.models.base import Reconstructor
from learnfbp.models.fbp import FBP
from learnfbp.models.loading import load
from learnfbp.models.spectral import Discrepancy, Spectral

__all__ = ["FBP", "Discrepancy", "FilterBank", "Reconstructor", "Spectral", "load"]
