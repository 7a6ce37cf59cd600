"""The third stage: correct the faults of the detector, the beam and the stage. One file and one row for each."""

from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import NamedTuple

from learnfbp.scans.corrections import beam, dead, dead_rows, flats, rings, stalls, tilt, zingers
from learnfbp.scans.corrections.motion import along_axis, recorded, sideways
from learnfbp.scans.corrections.rings import pattern
from learnfbp.scans.corrections.step import Step, Trial
from learnfbp.scans.opening.scan import Scan
from learnfbp.system.checks import one_of


class Needs(Enum):
    """The stage at which a correction can decide. Stripes and motion mislead the first search for the axis."""

    COUNTS = auto()
    LINE_INTEGRALS = auto()
    ADJACENT_ROWS = auto()
    ROUGH_AXIS = auto()
    UPRIGHT_PANEL = auto()
    FINAL_AXIS = auto()


class Correction(NamedTuple):
    """A row of `CORRECTIONS`.

    Attributes:
        name: Its name in the notes and in `--skip`.
        decide: Examines the trial slices, and returns the step to take.
        needs: The stage at which `decide` runs.
        if_skipped: Runs in place of `decide` if the correction is skipped or does not hold.
        holds: Whether the correction applies to a scan. Most need rows that are the sinograms of single slices.
    """

    name: str
    decide: Callable[[Trial], Step]
    needs: Needs
    if_skipped: Callable[[Trial], Step] | None = None
    holds: Callable[[Scan], bool] = lambda scan: True


def _on_a_circle(scan: Scan) -> bool:
    return scan.is_circular


def _about_a_fixed_axis(scan: Scan) -> bool:
    return scan.cone is None or scan.cone.vectors is None


# In the order of application. The faults of the tube come after all of these, in `tube/`.
# Shifting the views would smear the stripes, so rings come before motion.
CORRECTIONS = (
    Correction("flats", flats.decide, Needs.COUNTS),
    Correction("dead", dead_rows.decide, Needs.LINE_INTEGRALS),
    Correction("beam", beam.decide, Needs.LINE_INTEGRALS),
    Correction("dead", dead.decide, Needs.LINE_INTEGRALS, if_skipped=dead.fill_only),
    Correction("zingers", zingers.decide, Needs.LINE_INTEGRALS),
    Correction("motion", stalls.decide, Needs.LINE_INTEGRALS, holds=_on_a_circle),
    Correction("rings", pattern.decide, Needs.ADJACENT_ROWS, holds=_about_a_fixed_axis),
    Correction("rings", rings.decide, Needs.ROUGH_AXIS, holds=_about_a_fixed_axis),
    Correction("motion", recorded.decide, Needs.ROUGH_AXIS, holds=_on_a_circle),
    Correction("motion", along_axis.decide, Needs.UPRIGHT_PANEL, holds=_on_a_circle),
    Correction("motion", sideways.decide, Needs.UPRIGHT_PANEL, holds=_on_a_circle),
    Correction("tilt", tilt.decide, Needs.FINAL_AXIS, holds=_on_a_circle),
)
NAMES = ("flats", "beam", "dead", "zingers", "rings", "motion", "tilt", "opening", "scatter", "hardening", "metal")


def skipped(skip: str | Iterable[str]) -> set[str]:
    """Return the names in `all`, in a text with commas, or in a list.

    Example:
        >>> sorted(skipped("rings, tilt"))
        ['rings', 'tilt']
    """
    words = [word.strip() for word in skip.split(",") if word.strip()] if isinstance(skip, str) else skip
    names = {one_of("correction", word, (*NAMES, "all")) for word in words}
    return set(NAMES) if "all" in names else names
