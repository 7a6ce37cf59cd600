"""Make the images of a recipe."""

import uuid
from collections.abc import Generator
from contextlib import closing

import numpy as np
import torch
from torch import Tensor

from learnfbp.devices import CPU, as_device
from learnfbp.filters import Mixed
from learnfbp.models import Reconstructor
from learnfbp.scans.imaging.slices import Slices
from learnfbp.scans.imaging.writers import Volume
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.sinograms import Sinograms
from learnfbp.scans.recipes.source import ScanRecord
from learnfbp.system.checks import InputError


class Runner:
    """Hands out any slices of the scan that a recipe was made for. `sinograms` may have been opened already.

    Attributes:
        count: The number of all slices.
        slab: How many of them are best made at once by one machine.
        is_one_piece: Whether any slice costs as much as all of them.
        expect: As `Slices.expect`.
        token: A random name, used as the recipe's identity if the model cannot be saved.
    """

    def __init__(
        self, recipe: Recipe, scan: Scan, device: torch.device = CPU, sinograms: Sinograms | None = None
    ) -> None:
        self.recipe, self.scan, self.device, self.token = recipe, scan, device, uuid.uuid4().hex
        self.sinograms = sinograms or Sinograms(scan, recipe.preparation)
        self._slices = self.slices_of(recipe.model)
        self.count, self.slab, self.is_one_piece = self._slices.count, self._slices.slab, self._slices.is_one_piece
        self.expect = self._slices.expect

    def slices_of(self, model: Reconstructor) -> Slices:
        """Return the whole images of any model on the recipe's sinograms."""
        shape = (self.sinograms.rows, *self.scan.shape[1:])
        return Slices(model, self.recipe.geometry, self.sinograms, shape, self.device)

    def chosen(self, slices: slice) -> range:
        """Return the numbers of the slices in A:B, of which there must be some."""
        numbers = range(self.count)[slices]
        if not numbers or numbers.step != 1 or (slices.stop or 0) > self.count:
            raise InputError(f"The scan has the slices 0:{self.count}. Give --slices A:B within them, with A below B.")
        return numbers

    def mixed(self, rows: list[int]) -> Mixed | None:
        """Return the model's filter across the slices, if it has one, at the first readable one of `rows`."""
        return self._slices.rows.mixed(rows) if self._slices.rows else None

    def filter_in_words(self, rows: list[int]) -> str:
        """Return a note on the widths of that filter, if there is one."""
        return self._slices.rows.widths_in_words(rows) if self._slices.rows else ""

    def images(self, start: int, stop: int) -> Tensor:
        """Return some slices as attenuation."""
        return self.recipe.region.of(self._slices.images(start, stop))

    def each(self, numbers: range) -> Generator[np.ndarray, None, None]:
        """Yield the images of the slices `numbers` one by one, computed on all cores, and show the progress."""
        with closing(self._slices.each(numbers)) as images:
            yield from map(self.recipe.region.of, images)

    def volume(self, numbers: range, notes: list[str], identity: str, command: str) -> Volume:
        """Describe some slices for an output file."""
        recipe, region, pixel = self.recipe, self.recipe.region, self.recipe.geometry.pixel_size
        shape = (len(numbers), region.size, region.size)[0 if self.scan.is_volume else 1 :]
        origin = region.right * pixel, region.up * pixel, (self.count - 1) / 2 * recipe.slice_spacing
        lengths = recipe.geometry, recipe.slice_spacing, recipe.unit
        return Volume(shape, numbers, *lengths, notes, recipe.encoding, origin, identity, command, self.count)


def check_own_scan(recipe: Recipe, scan: Scan) -> None:
    """Refuse any scan but the one that the recipe was made for, or a copy of it."""
    if ScanRecord.of(scan).fingerprint != recipe.source.fingerprint:
        raise InputError(
            f"{scan.data.path} is not the scan that this recipe was made for, or it has changed since. "
            "`Reconstruction.from_recipe` and --recipe carry a recipe to another scan."
        )


def run(recipe: Recipe, scan: Scan, slices: slice = slice(None), device: str | torch.device = "cpu") -> Tensor:
    """Reconstruct some slices, without any guess or search.

    Args:
        recipe: From `decide`, or from `Recipe.load`.
        scan: The scan that it was made for, as `recipe.read()` gives it.
        slices: Which slices, as `slice(A, B)`.
        device: Where to filter and back-project.

    Returns:
        The attenuation, as (slices, N, N) on the CPU.
    """
    check_own_scan(recipe, scan)
    runner = Runner(recipe, scan, as_device(device))
    numbers = runner.chosen(slices)
    return runner.images(numbers.start, numbers.stop)
