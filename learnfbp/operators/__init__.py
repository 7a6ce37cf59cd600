"""The Radon transform and back-projection."""

from learnfbp.operators.modules import BackProjection, Radon, portable_call

__all__ = ["BackProjection", "Radon", "portable_call"]
