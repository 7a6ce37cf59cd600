"""Notice that the loop diverges, as a learned network may on a scan unlike those of its training."""

import math

from learnfbp.models.workspace import Stack

_DIVERGED = 2  # The residual over its least so far. While the network removes noise, it rises by up to a quarter.


class DivergenceWatch:
    """Keeps the `best` image, which has the least residual, and tells whether a later one `has_diverged`."""

    def __init__(self) -> None:
        self.best: Stack = None
        self.has_diverged, self._least = False, math.inf

    def see(self, image: Stack, residual: float) -> None:
        """Take note of an image, and of the norm of its residual."""
        if residual <= self._least:
            self.best, self._least = image, residual
        self.has_diverged = self.best is not None and not residual <= _DIVERGED * self._least
