"""Hand a filter to the programs that people already reconstruct with."""

from learnfbp.export.prefiltering import prefilter
from learnfbp.export.targets import export_filter

__all__ = ["export_filter", "prefilter"]
