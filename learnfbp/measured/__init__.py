"""Measured scans as training data. They pass through the same corrections as in `learnfbp reconstruct`."""

from learnfbp.measured.opening import geometry_of
from learnfbp.measured.sources import Pairs, Scans

__all__ = ["Pairs", "Scans", "geometry_of"]
