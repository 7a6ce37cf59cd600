"""Refuse a scan that is not of the series for which a recipe was made."""

import math

from learnfbp.scans.opening.metadata import scanner_numbers
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.readers.units import MICROMETRES
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.source import ScanRecord
from learnfbp.system.checks import InputError

_ANEW = "Make a recipe for it, with --save-recipe in place of --recipe."
_SAME_SHARE = 1e-3  # A stage returns to its place within this share of its distance.
_SAME_WITHIN = {"lean": 0.05, "roll": 0.05, "yaw": 0.05, "middle row": 0.5, "central cell": 0.5}  # Degrees, or cells.
_LENGTHS = ("spacing", "distance to the axis", "distance to the detector", "pitch")
Number = tuple[float, str | None]  # A value, and its unit if it is a length that has one.


def _with_units(numbers: dict[str, float], unit: str | None) -> dict[str, Number]:
    return {name: (value, unit if name in _LENGTHS else None) for name, value in numbers.items()}


def _in_words(number: Number) -> str:
    return f"{number[0]:g} {number[1] or ''}".strip()


def _are_close(name: str, first: Number, second: Number) -> bool:
    factor = MICROMETRES[first[1]] / MICROMETRES[second[1]] if first[1] and second[1] else 1
    return math.isclose(factor * first[0], second[0], rel_tol=_SAME_SHARE, abs_tol=_SAME_WITHIN.get(name, 0))


def _used(recipe: Recipe, scan: Scan) -> dict[str, Number]:
    """Return the numbers with which a recipe works, counted in the file's own cells."""
    fan, spacing, cone = recipe.beam
    numbers = scanner_numbers(spacing and spacing / scan.binning, fan, cone)
    numbers |= {name: scan.in_file(numbers[name]) for name in ("middle row", "central cell") if name in numbers}
    return _with_units(numbers | recipe.given.phase, recipe.unit)


def _check_numbers(recipe: Recipe, scan: Scan) -> None:
    """Refuse a file whose scanner values match neither the recipe's nor those that the recipe's own file stated."""
    first, new, used = recipe.source.stated, scan.stated, _used(recipe, scan)
    overruled = _with_units(first.numbers, first.unit) if first else {}
    for name, number in _with_units(new.numbers, new.unit).items() if new else ():
        known = [numbers[name] for numbers in (used, overruled) if name in numbers]
        is_needless = name not in used and (name not in _LENGTHS or not number[0])
        if not (is_needless or any(_are_close(name, number, other) for other in known)):
            own = f"is for {_in_words(known[0])}" if known else "has none"
            raise InputError(f"The {name} of {scan.data.path} is {_in_words(number)}, and the recipe {own}. {_ANEW}")


def _check_flags(recipe: Recipe, own: ScanRecord, scan: Scan) -> None:
    """Refuse a scan that was read in Python with other lengths than the recipe's."""
    used = _with_units(recipe.source.setup, recipe.unit)
    for name, number in _with_units(own.setup, scan.unit).items():
        if name in used and not _are_close(name, number, used[name]):
            values = f"is {_in_words(number)}, and the recipe is for {_in_words(used[name])}"
            raise InputError(f"The {name} of {scan.data.path} {values}. {_ANEW}")


def check_series(recipe: Recipe, scan: Scan, own: ScanRecord) -> None:
    """Refuse a scan, whose source is `own`, unless it has the recipe's shape, kind of values and scanner."""
    first, name = recipe.source, scan.data.path
    if own.shape != first.shape:
        found, wanted = (" x ".join(map(str, source.shape)) for source in (own, first))
        raise InputError(
            f"{name} has the shape {found}, and the recipe is for {wanted} slices, views and cells. {_ANEW}"
        )
    if own.is_counts != first.is_counts:
        kind = "intensities" if first.is_counts else "line-integrals"
        raise InputError(f"The recipe is for {kind}, and {name} seems to hold none. If it does, pass --values {kind}.")
    if first.stated or own.fingerprint != first.fingerprint:
        _check_numbers(recipe, scan)
        _check_flags(recipe, own, scan)
