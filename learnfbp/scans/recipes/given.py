"""The user's flags that a recipe remembers. On the next scan of a series, all other values are measured anew."""

from dataclasses import dataclass, field
from typing import Any

from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.recipes.sinograms import Preparation


@dataclass(frozen=True)
class GivenFlags:
    """The flags that were given for the recipe's own scan.

    Attributes:
        pad_edges: Whether the views are padded, if a flag said so.
        overruled_axis: The cell at which the data put the axis, if --axis overruled that.
        phase: The energy and the distance for which Paganin's filter was made, under their names in `FileMetadata`.
    """

    pad_edges: bool | None = None
    overruled_axis: float | None = None
    phase: dict[str, float] = field(default_factory=dict)

    @classmethod
    def guessed(cls, model_options: dict[str, Any], rays: Rays, preparation: Preparation) -> "GivenFlags":
        """Infer the flags for a recipe of version 1. Padding that contradicts the measured width came from a flag."""
        padded = bool(model_options.get("pad_edges"))
        return cls(padded if padded != rays.is_wide and not preparation.is_rebinned else None)
