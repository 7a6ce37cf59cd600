"""Measured scans, in four stages: read them, estimate their geometry, correct their faults, and make the images."""

from learnfbp.scans.alignment.axis import find_axis
from learnfbp.scans.assessment import write_assessment as write_assessment
from learnfbp.scans.assessment.ranking import ABOUT_THE_ERROR as ABOUT_THE_ERROR
from learnfbp.scans.assessment.ranking import USUAL_METHODS as USUAL_METHODS
from learnfbp.scans.assessment.ranking import Assessment, assess
from learnfbp.scans.corrections import skipped as skipped
from learnfbp.scans.imaging.preview import write_preview as write_preview
from learnfbp.scans.imaging.rebinning import Rebinning
from learnfbp.scans.imaging.writers import Encoding as Encoding
from learnfbp.scans.imaging.writers import format_of as format_of
from learnfbp.scans.imaging.writers import holds_already as holds_already
from learnfbp.scans.imaging.writers import image_output as image_output
from learnfbp.scans.opening.read_scan import read_scan
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.scans.readers import open_images as open_images
from learnfbp.scans.readers import read_angles
from learnfbp.scans.recipes.cluster import connected as connected
from learnfbp.scans.recipes.deciding import decide
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.running import run
from learnfbp.scans.recipes.source import ScanRecord as ScanRecord
from learnfbp.scans.recipes.source import digest as digest
from learnfbp.scans.recipes.source import stamps as stamps
from learnfbp.scans.recipes.writing import recipe_left_by as recipe_left_by
from learnfbp.scans.reconstruction import Reconstruction
from learnfbp.scans.resampling import shifted as shifted

# The public names. The others above are offered to the package's own layers.
__all__ = [
    "Assessment",
    "Options",
    "Rebinning",
    "Recipe",
    "Reconstruction",
    "Scan",
    "assess",
    "decide",
    "find_axis",
    "read_angles",
    "read_scan",
    "run",
]
