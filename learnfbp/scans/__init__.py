"""Measured scans: read, correct, centre, rebin and reconstruct them."""

from learnfbp.scans.angles import read_angles
from learnfbp.scans.axis import find_axis
from learnfbp.scans.rebinning import Rebinning
from learnfbp.scans.reconstruction import Reconstruction
from learnfbp.scans.scan import Scan, read_scan

__all__ = ["Rebinning", "Reconstruction", "Scan", "find_axis", "read_angles", "read_scan"]
