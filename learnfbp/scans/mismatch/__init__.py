"""The one measure that judges every guess and correction: how far some views are from those of any still object."""

from learnfbp.scans.mismatch.conditions import Conditions, Setup
from learnfbp.scans.mismatch.measure import CLEARLY, Mismatch, Support, coarsened, mismatch, support

__all__ = ["CLEARLY", "Conditions", "Mismatch", "Setup", "Support", "coarsened", "mismatch", "support"]
