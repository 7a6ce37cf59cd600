"""The mismatch: how far views violate the Helgason-Ludwig consistency conditions. It scores geometries and fixes."""

from learnfbp.scans.mismatch.asymmetry import Asymmetry, Mirror
from learnfbp.scans.mismatch.conditions import MOST_ORDERS, Conditions, RowGeometry, harmonic_basis
from learnfbp.scans.mismatch.measure import (
    EDGE_ORDERS,
    Mismatch,
    coarsened,
    mismatch,
    mismatch_of,
    sum_variation,
)
from learnfbp.scans.mismatch.regression import ROUNDS, Coefficient, fit_axis, fit_coefficient

__all__ = [
    "EDGE_ORDERS",
    "MOST_ORDERS",
    "ROUNDS",
    "Asymmetry",
    "Coefficient",
    "Conditions",
    "Mirror",
    "Mismatch",
    "RowGeometry",
    "coarsened",
    "fit_axis",
    "fit_coefficient",
    "harmonic_basis",
    "mismatch",
    "mismatch_of",
    "sum_variation",
]
