"""Check that the parts of a recipe fit each other, which they may not after its file was edited."""

from typing import TYPE_CHECKING

import numpy as np

from learnfbp.scans.readers.units import MICROMETRES
from learnfbp.scans.recipes.plain import invalid
from learnfbp.scans.recipes.sinograms import PreparedRays

if TYPE_CHECKING:
    from learnfbp.scans.recipes.recipe import Recipe

_SAME_CELL = 1e-3


def _check_image(recipe: "Recipe") -> None:
    region, size = recipe.region, recipe.geometry.image_size
    if not 0 < region.size <= size - 2 * max(abs(region.right), abs(region.up)):
        raise invalid(f"its region does not lie within its image of {size} pixels")
    if recipe.unit not in (None, *MICROMETRES):
        raise invalid(f"its unit {recipe.unit!r} is none of {', '.join(MICROMETRES)}")
    if recipe.slice_spacing <= 0:
        raise invalid("the distance between its slices is not above zero")
    if not recipe.geometry.matches(recipe.model.geometry):
        raise invalid("its model is for another geometry")
    recipe.encoding.check()


def _check_rays(recipe: "Recipe") -> None:
    steps, rays, (_, views, cells) = recipe.preparation, recipe.alignment.rays, recipe.source.shape
    if len(steps.kept) != len(rays.angles) or not np.isin(steps.kept, np.arange(views)).all():
        raise invalid(f"its angles do not fit its {views} views")
    if steps.measured.detectors != cells or steps.averaging < 1 or (steps.phase_width or 0) < 0:
        raise invalid(f"its steps do not fit its {cells} cells")
    if steps.measured.is_circular and abs(steps.measured.axis - rays.axis.cell) > _SAME_CELL:
        raise invalid("it has two different places for the axis")
    if not PreparedRays(steps).like(recipe.geometry).matches(recipe.geometry):
        raise invalid("its geometry does not follow from its angles, axis and spacing")


def check_consistent(recipe: "Recipe") -> None:
    """Refuse a recipe whose parts contradict each other."""
    _check_image(recipe)
    _check_rays(recipe)
