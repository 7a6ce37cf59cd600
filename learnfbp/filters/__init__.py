"""Filters: as values, by name, in closed form, and computed from one scan."""

from learnfbp.estimation import estimate_noise
from learnfbp.filters.algebraic import MinimumResidual, Sirt
from learnfbp.filters.optimized import Optimized
from learnfbp.filters.value import Filter
from learnfbp.filters.windows import Window

__all__ = ["Filter", "MinimumResidual", "Optimized", "Sirt", "Window", "estimate_noise"]
