"""Comparisons of methods, plots and reports."""

from learnfbp.evaluation.comparison import Comparison, compare
from learnfbp.evaluation.page import Page, write_csv
from learnfbp.evaluation.plots import line_style, new_axes, plot_coefficients, plot_filters, plot_images
from learnfbp.evaluation.report import plot_losses, write_report
from learnfbp.evaluation.scores import Score, score

__all__ = [
    "Comparison",
    "Page",
    "Score",
    "compare",
    "line_style",
    "new_axes",
    "plot_coefficients",
    "plot_filters",
    "plot_images",
    "plot_losses",
    "score",
    "write_csv",
    "write_report",
]
