"""The third stage: correct the faults of the detector, the beam and the stage. One file and one row for each."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from learnfbp.checks import one_of
from learnfbp.scans.corrections import beam, dead, flats, rings, tilt, zingers
from learnfbp.scans.corrections.step import Step, Trial


class Correction(NamedTuple):
    """A row of the table.

    Attributes:
        decide: Looks at the sample.
        on_counts: Whether it comes before the logarithm.
        needs_rays: Whether it needs the angles and the axis.
        if_skipped: What must be done all the same.
    """

    decide: Callable[[Trial], Step]
    on_counts: bool = False
    needs_rays: bool = False
    if_skipped: Callable[[Trial], Step] | None = None


# In the order in which they are applied. Stripes are sharp only until the tilt is corrected, so they come before it.
CORRECTIONS = {
    "flats": Correction(flats.decide, on_counts=True),
    "beam": Correction(beam.decide),
    "dead": Correction(dead.decide, if_skipped=dead.fill_only),
    "zingers": Correction(zingers.decide),
    "rings": Correction(rings.decide, needs_rays=True),
    "tilt": Correction(tilt.decide, needs_rays=True),
}


def skipped(skip: str | Iterable[str]) -> set[str]:
    """Return the names in `all`, in a text with commas, or in a list.

    Example:
        >>> sorted(skipped("rings, tilt"))
        ['rings', 'tilt']
    """
    words = [word.strip() for word in skip.split(",") if word.strip()] if isinstance(skip, str) else skip
    names = {one_of("correction", word, (*CORRECTIONS, "all")) for word in words}
    return set(CORRECTIONS) if "all" in names else names
