"""The Radon transform and back-projection."""

from learnfbp.operators.modules import BackProjection, Radon

__all__ = ["BackProjection", "Radon"]
