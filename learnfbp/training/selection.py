"""Model selection for `--filter learn`: a bank trained on the scan, the loop, or the loop tuned on the scan.

They are compared on held-out views.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from learnfbp.models import FBP, LEARN, FilterLoop, Reconstructor
from learnfbp.training import loop_tuning, self_supervised
from learnfbp.training.settings import TrainerSettings
from learnfbp.training.volume_examples import VolumeReader
from learnfbp.validation import Checked, Part, checked_blur, checked_shares, why_no_split

_FOLDS = (0,)  # The tuning never sees the views that this fold holds out.
_IS_AUTO = " The filter is auto."


class ScanData(NamedTuple):
    """Some `sinograms` of a `volume`, its `parts` for judging, and a reader of some `single_rows` for tuning."""

    sinograms: Tensor
    volume: VolumeReader
    parts: list[Part]
    single_rows: Callable[[int], list[Part]]


def _error(checked: Checked) -> float:
    return float(checked.views.errors(checked.images).sum())


def _best_loop(data: ScanData, loop: FilterLoop, seed: int, trainer: TrainerSettings) -> tuple[Checked, str]:
    """Return the better of the shipped and the tuned loop, and its name."""
    unchecked = checked_blur(loop, data.parts, _FOLDS)
    shipped = checked_shares(unchecked)
    if not (steps := loop_tuning.affordable_steps(loop)):
        return shipped, "The loop"
    own = loop_tuning.tuned(unchecked.loop, data.single_rows(loop_tuning.ROWS), steps, seed, trainer)
    tuned = checked_shares(unchecked._replace(loop=own, images=unchecked.views.images(own)))
    return (tuned, "The loop, tuned on the scan,") if _error(tuned) < _error(shipped) else (shipped, "The loop")


def learn_best(
    data: ScanData, auto: FBP, loop: FilterLoop, seed: int, trainer: TrainerSettings, strength: float
) -> tuple[Reconstructor, list[str]]:
    """Return the best model for a scan, and notes. `loop` has been given the scan's statistics."""
    geometry, weakened = auto.geometry, f" Its strength is {strength:g}." if strength < 1 else ""
    if not strength:
        return auto, [f"Nothing was learned, since the strength is 0.{_IS_AUTO}"]
    if reason := why_no_split(geometry):
        note = f"Nothing was learned or checked, since {reason}. The loop is used.{weakened}"
        return loop.with_shares(loop.shares, strength).labelled(LEARN), [note]
    best, name = _best_loop(data, loop, seed, trainer)
    chosen = best.loop.with_shares(best.loop.shares, strength).labelled(LEARN)
    if not geometry.is_circular or geometry.sampling != "dense":
        reason = "views are few or missing" if geometry.is_circular else "a few rows give no slice on this path"
        return chosen, [f"No bank was trained, since {reason}. {name} is used.{weakened}", *best.notes]

    across = data.volume if loop.across_slices else None
    bank: Any
    bank, note, history = self_supervised.learn(data.sinograms, auto, seed, None, trainer, across)
    if _error(best) < _error(best._replace(images=best.views.images(bank))):
        return chosen, [f"{note.removesuffix(_IS_AUTO)} {name} was better, and is used.{weakened}", *best.notes]
    if history:
        bank.mixer.weaken(strength)
    return bank, [f"{note}{weakened if history else ''} The loop was no better."]
