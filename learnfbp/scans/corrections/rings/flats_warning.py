"""The warning on flats that do not fit a cone's panel."""

import numpy as np

from learnfbp.scans.corrections.step import Trial
from learnfbp.scans.noise import noise_variance

# Stripes of this size get a warning, unless they are below this share of the noise, which then hides their traces.
_POOR_FLATS, _HIDDEN = 0.004, 0.5


def about_the_flats(trial: Trial, size: float) -> str:
    """Warn of strong stripes in a cone. Their symmetric part looks like round edges, and so is not fully removed."""
    if not (trial.scan.cone and trial.scan.flats) or size < _POOR_FLATS:
        return ""
    if size < _HIDDEN * np.sqrt(noise_variance(trial.sample.values)):
        return ""
    return (
        f"The cells differ from their flats by at least {size:.1%}. Most rings are removed, but some stay, and round "
        "edges about the axis may soften. Take new flats, and pass them with --flats."
    )
