"""Filters: as values, by name, in closed form, and computed from one scan."""

from learnfbp.estimation import estimate_noise
from learnfbp.filters.across.analysis import Analysed as Analysed
from learnfbp.filters.across.analysis import analyse as analyse
from learnfbp.filters.across.analysis import mirrored_spectra as mirrored_spectra
from learnfbp.filters.across.mixing import Mixed as Mixed
from learnfbp.filters.across.mixing import mix_slices as mix_slices
from learnfbp.filters.across.mixing import reach_across as reach_across
from learnfbp.filters.across.mixing import stacked as stacked
from learnfbp.filters.across.window import WINDOW_ROWS as WINDOW_ROWS
from learnfbp.filters.across.window import WaveSums as WaveSums
from learnfbp.filters.across.window import filtered_across as filtered_across
from learnfbp.filters.across.window import kernel_across as kernel_across
from learnfbp.filters.across.window import volume_filter
from learnfbp.filters.algebraic import MinimumResidual, Sirt
from learnfbp.filters.auto import Auto as Auto
from learnfbp.filters.auto import Measured as Measured
from learnfbp.filters.auto import QuietAuto as QuietAuto
from learnfbp.filters.auto import auto_window as auto_window
from learnfbp.filters.closed_forms import clean_window as clean_window
from learnfbp.filters.closed_forms import image_window as image_window
from learnfbp.filters.closed_forms import plane_window as plane_window
from learnfbp.filters.closed_forms import streak_window as streak_window
from learnfbp.filters.names import FILTERS as FILTERS
from learnfbp.filters.names import FilterLike as FilterLike
from learnfbp.filters.names import as_filter as as_filter
from learnfbp.filters.names import stored_filter as stored_filter
from learnfbp.filters.optimized import Optimized
from learnfbp.filters.value import Filter
from learnfbp.filters.value import ScanFilter as ScanFilter
from learnfbp.filters.windows import WINDOWS as WINDOWS
from learnfbp.filters.windows import Window

# The public names. The others above are offered to the package's own layers.
__all__ = ["Filter", "MinimumResidual", "Optimized", "Sirt", "Window", "estimate_noise", "volume_filter"]
