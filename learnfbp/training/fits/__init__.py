"""The ways to fit. Each is a function from a `Task` to a `Result`, and each kind of model has its file of them."""

from collections.abc import Callable
from functools import partial

from learnfbp.models import MODELS
from learnfbp.training.fits import bank, fbp, loop, named, network, svd, variation
from learnfbp.training.task import Result, Task

# The ways to fit each kind of model in `MODELS`. A kind without a row here is trained by Adam as a whole.
FITS: dict[str, dict[str, Callable[[Task], Result]]] = {
    "fbp": {
        "adam": fbp.adam,
        "exact": fbp.exact,
        "analytic": fbp.analytic,
        "analytic-clean-ramp": fbp.analytic_clean_ramp,
        "analytic-fov": fbp.analytic_fov,
        "tuned-window": fbp.tuned_window,
    },
    "svd": {
        "adam": svd.adam,
        "analytic": svd.analytic,
        "exact": svd.exact,
        "analytic-expected": svd.analytic_expected,
        "tikhonov": svd.tikhonov,
        "truncated-svd": svd.truncated,
    },
    "bank": {"adam": bank.adam, "self-supervised": bank.self_supervised},
    "loop": {"adam": loop.adam},
    "module": {"adam": network.adam},
    "tv": {"tv": variation.tuned},
}
_WITH_FILTER_RATE = ("fbp", "svd", "bank")  # All other kinds train at `network_rate`.
# For the kinds that cannot do every task: refuses one before any work is done.
CHECKS: dict[str, Callable[[Task], None]] = {"svd": svd.check}


def fits_of(kind: str) -> dict[str, Callable[[Task], Result]]:
    """Return the ways to fit a kind of model."""
    return FITS.get(kind) or ({"adam": partial(named.adam, kind=kind)} if kind in MODELS else {})


def is_network(kind: str) -> bool:
    """Tell whether a kind of model trains at `network_rate`."""
    return kind not in _WITH_FILTER_RATE
