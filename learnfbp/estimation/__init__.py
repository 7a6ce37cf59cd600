"""Estimates from a sinogram alone: its noise, its signal, the detector's blur, and truncation."""

from learnfbp.estimation.detector import blur_of_frames as blur_of_frames
from learnfbp.estimation.detector import blur_response as blur_response
from learnfbp.estimation.detector import deblurred as deblurred
from learnfbp.estimation.detector import detector_blur as detector_blur
from learnfbp.estimation.detector import noise_law as noise_law
from learnfbp.estimation.detector import variances as variances
from learnfbp.estimation.imitation import NoiseModel as NoiseModel
from learnfbp.estimation.imitation import noise_model as noise_model
from learnfbp.estimation.rows import NoiseSample as NoiseSample
from learnfbp.estimation.rows import noise_sample as noise_sample
from learnfbp.estimation.rows import row_correlations as row_correlations
from learnfbp.estimation.spectra import power as power
from learnfbp.estimation.spectra import slice_variances as slice_variances
from learnfbp.estimation.spectra import view_spectra as view_spectra
from learnfbp.estimation.split import LEAST_CELLS as LEAST_CELLS
from learnfbp.estimation.split import LEAST_VIEWS as LEAST_VIEWS
from learnfbp.estimation.split import ScanPower as ScanPower
from learnfbp.estimation.split import check_finite as check_finite
from learnfbp.estimation.split import estimate_noise as estimate_noise
from learnfbp.estimation.split import scan_power as scan_power
from learnfbp.estimation.split import warn_about_views as warn_about_views
from learnfbp.estimation.truncation import is_truncated as is_truncated
