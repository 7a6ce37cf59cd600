"""The flags that a recipe must remember as flags, since the next scan is measured anew wherever none was given."""

from dataclasses import dataclass, field
from typing import Any

from learnfbp.scans.alignment.rays import Rays
from learnfbp.scans.recipes.sinograms import Preparation


@dataclass(frozen=True)
class Given:
    """What the user chose for the recipe's own scan.

    Attributes:
        pad_edges: Whether the views are padded, if a flag said so.
        overruled_axis: The cell at which the data put the axis, if --axis overruled that.
        phase: The energy and the distance for which Paganin's filter was made, under their names in `Stated`.
    """

    pad_edges: bool | None = None
    overruled_axis: float | None = None
    phase: dict[str, float] = field(default_factory=dict)

    @classmethod
    def guessed(cls, model_options: dict[str, Any], rays: Rays, preparation: Preparation) -> "Given":
        """A recipe of version 1 does not say. Padding that differs from the measured width came from a flag."""
        padded = bool(model_options.get("pad_edges"))
        return cls(padded if padded != rays.is_wide and not preparation.is_rebinned else None)
