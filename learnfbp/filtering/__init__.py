"""The computation of filtered back projection, for any window."""

from learnfbp.filtering.plan import FBPPlan

__all__ = ["FBPPlan"]
