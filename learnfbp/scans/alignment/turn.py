"""Estimate the arc and the direction of a scan, and check a file's angles. The least mismatch wins."""

import math
from typing import NamedTuple

import numpy as np

from learnfbp.scans.alignment.arcs import AngleScorer, Candidate
from learnfbp.scans.decision import Decision
from learnfbp.scans.mismatch import MOST_ORDERS
from learnfbp.scans.noise import SIGMAS, robust_size
from learnfbp.scans.resampling import FEWEST_VIEWS, binned
from learnfbp.system.checks import InputError

_MOST_HALF_TURNS = 8
_LEAST_ARC = math.radians(60)  # Over less, any views could be those of some object.
_DISORDER = 30  # Shuffled views differ from their neighbours by this multiple of the noise, and as much as from others.
_HARDLY_MORE = 1.2  # One power is no more than another, up to this factor.
_OTHER_WAY = ", in which the fan turns the other way"
_FIX = "Give the angles with --angles FILE or --angle-range FIRST LAST."


class NoWholeArcError(InputError):
    """There are no angles, and the trial slices fit no whole number of half turns."""


class _Series(NamedTuple):
    """The place of each view in an evenly spaced series of some `length`."""

    places: np.ndarray
    length: int

    def angles(self, half_turns: int, includes_end: bool) -> np.ndarray:
        return self.places * half_turns * np.pi / (self.length - includes_end)

    @property
    def likely_has_end(self) -> bool:
        """Whether the last view likely closes the arc: a round number of steps then gives a count that ends in 1."""
        return self.length % 10 == 1


def _arc_name(half_turns: int) -> str:
    return {1: "a half circle", 2: "a full circle"}.get(abs(half_turns), f"{abs(half_turns) / 2:g} turns")


def _whole_arcs(scorer: AngleScorer, series: _Series, is_fan: bool) -> dict[int, Candidate]:
    """Score each number of half turns. A fan needs a full circle at least, and may turn either way."""
    most = min(_MOST_HALF_TURNS, max(2, 2 * series.length // FEWEST_VIEWS))
    counts = [sign * count for count in range(2, most + 1) for sign in (1, -1)] if is_fan else range(1, most + 1)
    return {count: scorer(series.angles(count, series.likely_has_end), is_thorough=abs(count) <= 2) for count in counts}


def _is_full_circle(scorer: AngleScorer, guesses: dict[int, Candidate]) -> bool:
    """Tell whether to prefer a full circle for a wide or moving sample, of which any views may fit a half circle."""
    if 1 not in guesses or not scorer.mirrors(guesses[2]):
        return False
    has_moved = guesses[2].views is not scorer.views and guesses[1].mismatch.lead(guesses[2].mismatch) < SIGMAS
    return guesses[2].setup.is_wide or has_moved


def _best_arc(guesses: dict[int, Candidate]) -> int:
    """Return the best number of half turns. The first two are common, and any other needs a significant lead."""
    first, second, *_ = guesses
    usual = second if guesses[second].mismatch.lead(guesses[first].mismatch) > 1 else first
    best = min(guesses, key=lambda count: guesses[count].mismatch.level())
    return best if guesses[best].mismatch.lead(guesses[usual].mismatch) > SIGMAS else usual


def _includes_end(scorer: AngleScorer, series: _Series, half_turns: int, guess: Candidate) -> bool:
    """Tell whether the last view lies at the end of the arc, and not one step before it."""
    assumed = series.likely_has_end
    share, error = scorer.towards(guess, series.angles(half_turns, not assumed))
    # A coefficient far above 1 fits neither answer, and points to another fault.
    lead = (min(share, 1) - 1 / 2) / max(error, share - 1, np.finfo(float).tiny)
    count_tells = assumed or series.length % 2 == 0
    return assumed != (lead > (SIGMAS if count_tells else 0))


def _is_out_of_order(sample: np.ndarray) -> bool:
    coarse = binned(sample, MOST_ORDERS // 4, 2).astype(np.float64)
    coarse -= coarse.mean(-1, keepdims=True)
    near, far = (np.mean((coarse[:, lag:] - coarse[:, :-lag]) ** 2) for lag in (1, coarse.shape[1] // FEWEST_VIEWS))
    noise = robust_size(np.diff(np.diff(sample, axis=1), 2)) ** 2 / 6 * coarse.shape[-1] / sample.shape[-1]
    is_changing = near > max(_DISORDER * noise, np.finfo(np.float32).eps * coarse.var())
    return coarse.shape[1] >= 4 * FEWEST_VIEWS and is_changing and far < _HARDLY_MORE * near


def _leaves_only_noise(candidate: Candidate) -> bool:
    return candidate.mismatch.level() < math.log(_HARDLY_MORE * candidate.mismatch.noise or math.ulp(0))


def _other_arc(scorer: AngleScorer, series: _Series, pitch: float, whole: Candidate) -> float | None:
    """Return the angle of the last view, if an arc that is no whole number of half turns fits clearly better."""
    if _leaves_only_noise(whole):
        return None
    shares, most = series.places / (series.length - 1), _MOST_HALF_TURNS * np.pi
    signs = (1, -1) if pitch else (1,)
    found = [scorer.best_span(shares, sign * _LEAST_ARC, sign * most, whole.setup.axis) for sign in signs]
    span, guess = min(found, key=lambda one: one[1].mismatch.level())
    is_other = np.abs(guess.setup.angles - whole.setup.angles).max() > 2 * abs(span) / series.length
    return span if is_other and guess.mismatch.lead(whole.mismatch) > SIGMAS else None


def guess_angles(sample: np.ndarray, places: np.ndarray, count: int, pitch: float) -> Decision[np.ndarray]:
    """Find the angles of (slices, views, cells), which have `places` in an evenly spaced series of `count`."""
    series, cells = _Series(places, count), sample.shape[-1]
    if min(len(places), cells) < FEWEST_VIEWS:
        return Decision(series.angles(2 if pitch else 1, False), "That is assumed, since the data does not tell")
    scorer = AngleScorer(sample, pitch)
    guesses = _whole_arcs(scorer, series, bool(pitch))
    is_mirrored = _is_full_circle(scorer, guesses)
    half_turns = 2 if is_mirrored else _best_arc(guesses)
    guess = guesses.pop(half_turns)
    is_clear = is_mirrored or all(guess.mismatch.lead(one.mismatch) > SIGMAS for one in guesses.values())
    if _is_out_of_order(scorer.views) and _is_out_of_order(scorer.steadied):
        raise InputError(f"There are no angles, and the views are not in the order of a turn. {_FIX}")

    # A short arc fits any views of a wide sample, so it cannot overrule a fan whose opposite rays agree.
    is_closed = is_mirrored or (abs(half_turns) == 2 and guess.setup.is_wide and scorer.mirrors(guess))
    span = None if is_closed else _other_arc(scorer, series, pitch, guess)
    if span is not None:
        found = f"about {math.degrees(span):.1f} degrees"
        if pitch and abs(span) >= np.pi + math.atan(pitch * cells / 2):
            warning = f"There are no angles. The views fit a short scan to {found} best, which is used. {_FIX}"
            note = "The views show a short scan" + (_OTHER_WAY if span < 0 else "")
            return Decision(span * places / (count - 1), note, warning)
        kind = "a full circle" if pitch else "a half or a full circle"
        raise NoWholeArcError(f"There are no angles, and the views are not {kind}: they fit 0 to {found} best. {_FIX}")

    angles = series.angles(half_turns, _includes_end(scorer, series, half_turns, guess))
    arc = _arc_name(half_turns) + (_OTHER_WAY if half_turns < 0 else "")
    note = f"The views show {arc}"
    if not is_clear:
        note = f"That is assumed, since the views fit {arc} but do not rule out other angles"
    return Decision(angles, note)


def _turns_the_other_way(given: Candidate, reverse: Candidate) -> bool:
    """Below a half circle, the sample's mirror image fits the other direction nearly, and any fault could tip that."""
    is_short = np.ptp(given.setup.angles) < np.pi
    return reverse.mismatch.lead(given.mismatch) > SIGMAS and (not is_short or _leaves_only_noise(reverse))


def check_angles(sample: np.ndarray, angles: np.ndarray, pitch: float, are_the_files: bool) -> Decision[np.ndarray]:
    """Reverse the angles of a fan that clearly turns the other way.

    Angles that the views contradict are not used if they `are_the_files`.
    An arc that explains the views down to their noise replaces them. Without one, the scan is refused.
    Angles that the user gave get a warning. So do those of a wide sample, whose views can mirror each other by chance.
    """
    if min(sample.shape[1:]) < FEWEST_VIEWS:
        return Decision(angles)
    scorer = AngleScorer(sample, pitch)
    given, note = scorer(angles, is_thorough=True), ""
    if pitch and _turns_the_other_way(given, reverse := scorer(-angles, is_thorough=True)):
        angles, given = -angles, reverse
        note = "They are reversed, since the views show that the fan turns the other way"
    steps = np.diff(angles)
    if not ((steps > 0).all() or (steps < 0).all()):
        return Decision(angles, note)

    places = np.abs(angles - angles[0]) / np.median(np.abs(steps))
    series = _Series(places, round(places[-1]) + 1)
    guesses = _whole_arcs(scorer, series, bool(pitch))
    is_mirrored = given.setup.is_wide and _is_full_circle(scorer, guesses)
    half_turns = 2 if is_mirrored else _best_arc(guesses)
    is_other = abs(abs(half_turns) * np.pi - np.ptp(angles)) > 2 * np.abs(steps).max()
    if given.setup.is_wide and abs(half_turns) == 1:  # Any views of a wide sample may fit a half circle.
        return Decision(angles, note)
    is_clear = is_mirrored or guesses[half_turns].mismatch.lead(given.mismatch) > SIGMAS
    if not (is_other and is_clear):
        return Decision(angles, note)
    last = np.degrees(guesses[half_turns].setup.angles[-1])
    span, flag = np.degrees(np.ptp(angles)), f"--angle-range 0 {last:.6g}"
    conflict = f"The views look like {_arc_name(half_turns)}, but their angles span {span:.0f} degrees."
    if not are_the_files or given.setup.is_wide:
        return Decision(angles, note, f"{conflict} Those are used. If they are wrong, pass {flag}.")
    if not _leaves_only_noise(guesses[half_turns]):
        raise InputError(f"{conflict} Pass {flag}. If the file is right, give its angles with that flag or --angles.")
    arc = series.angles(half_turns, _includes_end(scorer, series, half_turns, guesses[half_turns]))
    direction = 1 if pitch else np.sign(steps[0])  # A fan's views tell the direction. Parallel ones keep the file's.
    warning = f"{conflict} The arc that the views show is used. {_FIX}"
    return Decision(angles[0] + direction * arc, f"They are stretched to {_arc_name(half_turns)}", warning)
