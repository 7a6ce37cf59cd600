"""Measured scans, in five stages: read, settle, correct, reconstruct and write."""

from learnfbp.scans.opening import read_scan
from learnfbp.scans.readers import read_angles
from learnfbp.scans.rebinning import Rebinning
from learnfbp.scans.reconstruction import Reconstruction
from learnfbp.scans.scan import Scan
from learnfbp.scans.settle.axis import find_axis

__all__ = ["Rebinning", "Reconstruction", "Scan", "find_axis", "read_angles", "read_scan"]
