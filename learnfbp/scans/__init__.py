"""Measured scans, in five stages: read, settle, correct, reconstruct and write."""

from learnfbp.scans.corrections import skipped as skipped
from learnfbp.scans.opening import read_scan
from learnfbp.scans.output import check_image_output as check_image_output
from learnfbp.scans.output import write_preview as write_preview
from learnfbp.scans.readers import read_angles
from learnfbp.scans.rebinning import Rebinning
from learnfbp.scans.reconstruction import Reconstruction
from learnfbp.scans.scan import Scan
from learnfbp.scans.settle.axis import find_axis

# The public names. The others above are offered to the package's own layers.
__all__ = ["Rebinning", "Reconstruction", "Scan", "find_axis", "read_angles", "read_scan"]
