"""The ways to fit a model."""

from learnfbp.training.distributed import mean_loss
from learnfbp.training.methods import Fitter
from learnfbp.training.settings import FitSettings, ModelSettings, TrainerSettings

__all__ = ["FitSettings", "Fitter", "ModelSettings", "TrainerSettings", "mean_loss"]
