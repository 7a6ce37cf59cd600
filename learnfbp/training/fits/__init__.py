"""The ways to fit. Each is a function from a `Task` to a `Result`, and each kind of model has its file of them."""

from collections.abc import Callable

from learnfbp.training.fits import bank, fbp, loop, network, svd, variation
from learnfbp.training.task import Result, Task

# The methods that look at the data, for each kind of model. `FILTERS` has those that do not.
METHODS: dict[str, dict[str, Callable[[Task], Result]]] = {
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
        "exact": svd.analytic,  # Equation (9) is the exact minimiser.
        "analytic-expected": svd.analytic_expected,
        "tikhonov": svd.tikhonov,
        "truncated-svd": svd.truncated,
    },
    "bank": {"adam": bank.adam, "self-supervised": bank.self_supervised},
    "loop": {"adam": loop.adam, "loop": loop.shipped},
    "module": {"adam": network.adam},
    "iterative": {"tv": variation.tuned, "total-variation": variation.tuned},
}
NETWORKS = ("module", "loop")  # The kinds that train at `network_rate`.
# For the kinds that cannot do every task: refuses one before any work is done.
CHECKS: dict[str, Callable[[Task], None]] = {"svd": svd.check}
