"""Measured scans as training data. They pass through the same corrections as in `learnfbp reconstruct`."""

from learnfbp.measured.noise import ScanNoise, noise_of
from learnfbp.measured.opening import geometry_of
from learnfbp.measured.sources import Pairs, Scans

__all__ = ["Pairs", "ScanNoise", "Scans", "geometry_of", "noise_of"]
