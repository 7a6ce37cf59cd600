"""The command line: parse, call the library, print."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from learnfbp.cli.script import printed, run_script

if TYPE_CHECKING:
    from learnfbp.training import Fitter

__all__ = ["configured_fitter", "printed", "run_script"]


def configured_fitter(overrides: Sequence[str]) -> "Fitter":
    """Return the `Fitter` that `learnfbp train` would use with these Hydra overrides.

    Args:
        overrides: Such as `["noise.level=0.03", "model=bank"]`.

    Returns:
        A fitter that has fitted nothing yet.
    """
    from learnfbp.cli.config import compose, make_fitter  # Hydra is imported only when it is needed.

    return make_fitter(compose(overrides), overrides)
