"""Notice that the loop diverges, as a learned network may on a scan unlike those of its training."""

import math

from learnfbp.models.workspace import Stack

# The loop has diverged if its residual exceeds this multiple of the least so far, plus this share of the data. While
# the network removes noise, the residual rises by up to a quarter.
_DIVERGED, _NEGLIGIBLE = 2, 0.02


class DivergenceWatch:
    """Keeps the `best` image, which has the least residual, and tells whether a later one `has_diverged`."""

    def __init__(self, norm_of_the_data: float) -> None:
        self._negligible = _NEGLIGIBLE * norm_of_the_data
        self.best: Stack = None
        self.has_diverged, self._least = False, math.inf

    def see(self, image: Stack, residual: float) -> None:
        """Take note of an image, and of the norm of its residual."""
        if residual <= self._least:
            self.best, self._least = image, residual
        self.has_diverged = self.best is not None and not residual <= _DIVERGED * self._least + self._negligible
