"""Comparisons of methods, plots and reports."""

from learnfbp.evaluation.comparison import Comparison, compare
from learnfbp.evaluation.comparison import baselines as baselines
from learnfbp.evaluation.examples import write_examples as write_examples
from learnfbp.evaluation.folder import requeued_folder as requeued_folder
from learnfbp.evaluation.folder import run_folder as run_folder
from learnfbp.evaluation.gpu import kernel_checks as kernel_checks
from learnfbp.evaluation.gpu import timings as timings
from learnfbp.evaluation.page import Page, write_csv
from learnfbp.evaluation.plots import line_style, new_axes, plot_coefficients, plot_filters, plot_images
from learnfbp.evaluation.report import plot_losses, write_report
from learnfbp.evaluation.scores import Score, score
from learnfbp.evaluation.settings import flat as flat
from learnfbp.evaluation.sweeps.summary import compare_runs

# The public names. The others above are offered to the package's own layers.
__all__ = [
    "Comparison",
    "Page",
    "Score",
    "compare",
    "compare_runs",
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
