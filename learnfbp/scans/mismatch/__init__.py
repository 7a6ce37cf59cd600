"""The one measure that judges every guess and correction: how far some views are from those of any still object."""

from learnfbp.scans.mismatch.conditions import MOST_ORDERS, Conditions, Setup, harmonic_basis
from learnfbp.scans.mismatch.measure import (
    EDGE_ORDERS,
    Mismatch,
    coarsened,
    mismatch,
    mismatch_of,
    sum_variation,
)
from learnfbp.scans.mismatch.still import Seam
from learnfbp.scans.mismatch.support import ROUNDS, Support, polished_axis, support

__all__ = [
    "EDGE_ORDERS",
    "MOST_ORDERS",
    "ROUNDS",
    "Conditions",
    "Mismatch",
    "Seam",
    "Setup",
    "Support",
    "coarsened",
    "harmonic_basis",
    "mismatch",
    "mismatch_of",
    "polished_axis",
    "sum_variation",
    "support",
]
