"""What a sinogram tells about itself: its noise, its signal, and whether the object fits on the detector."""

from learnfbp.estimation.detector import blur_of_frames as blur_of_frames
from learnfbp.estimation.detector import deblurred as deblurred
from learnfbp.estimation.detector import detector_blur as detector_blur
from learnfbp.estimation.detector import noise_law as noise_law
from learnfbp.estimation.detector import variances as variances
from learnfbp.estimation.imitation import NoiseModel, noise_model
from learnfbp.estimation.rows import NoiseSample as NoiseSample
from learnfbp.estimation.rows import noise_sample as noise_sample
from learnfbp.estimation.rows import row_correlations as row_correlations
from learnfbp.estimation.spectra import power, view_spectra
from learnfbp.estimation.spectra import slice_variances as slice_variances
from learnfbp.estimation.split import (
    LEAST_CELLS,
    LEAST_VIEWS,
    ScanPower,
    check_finite,
    estimate_noise,
    scan_power,
    warn_about_views,
)
from learnfbp.estimation.truncation import is_truncated

# The public names. The others above are offered to the package's own layers.
__all__ = [
    "LEAST_CELLS",
    "LEAST_VIEWS",
    "NoiseModel",
    "ScanPower",
    "check_finite",
    "estimate_noise",
    "is_truncated",
    "noise_model",
    "power",
    "scan_power",
    "view_spectra",
    "warn_about_views",
]
