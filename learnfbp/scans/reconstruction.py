"""From a scan to images: run the stages in order."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Self
from warnings import warn

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.devices import CPU, as_device
from learnfbp.filters import FilterLike
from learnfbp.geometry import Geometry
from learnfbp.models import Maker, Reconstructor, as_model
from learnfbp.scans.imaging.cuts import Cuts
from learnfbp.scans.imaging.error_map import ErrorMap
from learnfbp.scans.imaging.writers import Encoding, format_of, image_output
from learnfbp.scans.opening.scan import Scan
from learnfbp.scans.options import Options
from learnfbp.scans.recipes.adjusting import with_encoding, with_one_filter
from learnfbp.scans.recipes.deciding import decide
from learnfbp.scans.recipes.recipe import Recipe
from learnfbp.scans.recipes.reporting import write_report_of
from learnfbp.scans.recipes.running import Runner
from learnfbp.scans.recipes.sinograms import Sinograms
from learnfbp.scans.recipes.transfer import transfer_recipe
from learnfbp.scans.recipes.writing import WriteRequest, asked_for, write
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.files import PathLike


class Reconstruction:
    """A scan with its recipe, from which it makes images, files and a report.

    A scan with the shape of a filter file's sinograms takes from that file whatever is not known or given.

    Args:
        scan: From `read_scan`.
        filter: The first of the `Options`.
        **options: Any others, such as `axis`, `size` or `skip`.

    Attributes:
        scan: The scan.
        recipe: All decisions, as a value that can be saved.
    """

    def __init__(self, scan: Scan, filter: FilterLike = "auto", **options: Any) -> None:
        chosen = Options(filter, **options)
        self._open(decide(scan, chosen), scan, chosen.device, chosen.network)

    @classmethod
    def from_recipe(
        cls, recipe: Recipe, scan: Scan, *, device: str | torch.device = "cpu", network: Maker | None = None
    ) -> Self:
        """Take a recipe in place of deciding. There is no search for the geometry, and no training.

        Args:
            recipe: From `Recipe.load`, or that of another `Reconstruction`.
            scan: The recipe's own scan, or another of the same shape, as `recipe.read(path)` gives it. Another keeps
                the geometry, the filter and the window, and has its own flats, beam, rings and motion measured.
            device: Where to filter and back-project.
            network: The class of your own network, if the recipe holds its weights.
        """
        own, reconstruction = transfer_recipe(recipe, scan, network), cls.__new__(cls)
        for warning in own.warnings if own.source.fingerprint == recipe.source.fingerprint else ():
            warn(warning, LearnFBPWarning, stacklevel=2)
        reconstruction._open(own, scan, device, network)
        return reconstruction

    def _open(self, recipe: Recipe, scan: Scan, device: str | torch.device, network: Maker | None) -> None:
        self.recipe, self.scan = recipe, recipe.with_beam(scan)
        self._device, self._network = as_device(device), network
        found = f"Device: {self._device}." if self._device != CPU else "Device: cpu, since no GPU was found."
        self._about_device = "" if str(device) == "cpu" else found
        self._sinograms = Sinograms(self.scan, recipe.preparation)
        self._opened = Runner(recipe, self.scan, self._device, self._sinograms)
        self._cuts: Cuts | None = None

    @property
    def _runner(self) -> Runner:
        if self._opened.recipe.model is not self.model:
            self._opened, self._cuts = Runner(self.recipe, self.scan, self._device, self._sinograms), None
        self._opened.recipe = self.recipe
        return self._opened

    @property
    def geometry(self) -> Geometry:
        """The rays after any rebinning, and the model's image, which is centred on the axis."""
        return self.recipe.geometry

    @geometry.setter
    def geometry(self, geometry: Geometry) -> None:
        region = self.recipe.region
        region = region._replace(size=region.size + geometry.image_size - self.geometry.image_size)
        spacing = geometry.slice_spacing if geometry.couples_slices else self.recipe.slice_spacing
        self.recipe = replace(self.recipe, geometry=geometry, region=region, slice_spacing=spacing)

    @property
    def model(self) -> Reconstructor:
        """The reconstructor."""
        return self.recipe.model

    @model.setter
    def model(self, model: nn.Module) -> None:
        self.recipe = replace(self.recipe, model=as_model(model, self.geometry))

    @property
    def unit(self) -> str | None:
        """The unit of the geometry's lengths, if it is known."""
        return self.recipe.unit

    @unit.setter
    def unit(self, unit: str | None) -> None:
        self.recipe = replace(self.recipe, unit=unit)

    @property
    def views(self) -> np.ndarray:
        """The numbers of the scan's views that are used."""
        return self._sinograms.views

    @property
    def notes(self) -> list[str]:
        """The notes on how the scan was read, corrected and reconstructed."""
        later = self._about_device, self.recipe.filter_note, self.recipe.encoding.in_words()
        return [*self.recipe.notes, *filter(None, later)]

    def fix_filter(self) -> None:
        """Use one filter for all slices, so that `model.save` keeps it. It is the mean of those of a few slices."""
        self.recipe = with_one_filter(self._runner)

    def encode(
        self, type: str | None = None, window: tuple[float, float] | None = None, water: float | None = None
    ) -> None:
        """Choose how `write` stores the values. What is not given stays as the recipe has it.

        Args:
            type: `float32`, `uint8` or `uint16`.
            window: The values of the lowest and the highest whole number. By default they are found on a few slices.
            water: The attenuation of water, in the images' own unit. With it, the file holds Hounsfield units.
        """
        old = self.recipe.encoding
        water = old.water if water is None else water
        new = Encoding(type or old.type, window and (window[0], window[1]), water, bool(window))
        if not window and (new.type, new.water) == (old.type, old.water):
            new = old
        self.recipe = with_encoding(self._runner, new)

    def corrected(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return some slices as corrected line integrals, before any rebinning. Those of a cone are its rows."""
        if not (numbers := range(self.scan.shape[0])[start:stop]):
            return torch.empty(0, len(self.views), self.scan.shape[2])
        return self._sinograms.corrected(numbers.start, numbers.stop)

    @property
    def rows(self) -> int:
        """The number of slices that `sinograms` has. For a cone, those are the detector's rows."""
        return self._sinograms.rows

    def sinograms(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Return some slices as corrected line integrals on `geometry`, after any phase retrieval."""
        if not (numbers := range(self._sinograms.rows)[start:stop]):
            return torch.empty(0, *self.geometry.plane.sinogram_shape)
        return self._sinograms(numbers.start, numbers.stop)

    def images(self, start: int = 0, stop: int | None = None) -> Tensor:
        """Reconstruct some slices, to the attenuation as (slices, N, N)."""
        if not (numbers := range(self._runner.count)[start:stop]):
            return torch.empty(0, self.recipe.region.size, self.recipe.region.size)
        return self._runner.images(numbers.start, numbers.stop)

    def chosen(self, slices: slice) -> range:
        """Return the numbers of the slices in A:B, of which there must be some."""
        return self._runner.chosen(slices)

    def write(
        self,
        path: PathLike,
        slices: slice = slice(None),
        overwrite: bool = False,
        *,
        cluster: str | None = None,
        tell: Callable[[str], None] = lambda line: None,
        command: str = "",
    ) -> None:
        """Reconstruct to a file or a folder, which appears only when it is whole. An interrupted call can be repeated.

        Args:
            path: Its end gives the format: .tif, .h5, .npy, .zarr, .nii, .nii.gz, .dcm, or / for TIFF files.
            slices: Which slices, as `slice(A, B)`.
            overwrite: Replace an output that exists.
            cluster: The address of a Dask scheduler, whose workers then make the slices.
            tell: Gets a line if slices of an earlier call are taken over, or if the window is widened.
            command: The command line's checksum of its flags and files, by which it knows its own outputs again.
        """
        numbers, types = self.chosen(slices), format_of(path).types
        if types and not self.recipe.encoding.is_whole:
            self.encode(types[0])
        if types and self.recipe.encoding.type not in types:
            raise InputError(f"The format of {path} holds only {types[0]}. Pass --type {types[0]}.")
        middle = self.recipe.region.size // 2

        def attempt() -> Encoding | None:
            self._cuts = Cuts(numbers, middle, middle)
            how = overwrite, cluster, self._network, command, tell, self._cuts.taken_from
            return write(runner, WriteRequest(path, slices, self.notes, *how))

        runner = self._runner
        with image_output(path, overwrite, asked_for(slices, numbers)):
            while wider := attempt():
                self.recipe = runner.recipe = replace(self.recipe, encoding=wider)
                tell(f"Some values lie beyond the window, so the slices are made again. {wider.in_words()}")

    def error_map(self) -> Self:
        """Return a twin whose `images` and `write` give the estimated standard deviation of each pixel's error.

        Its values are attenuation. It takes about as long as three runs of the model and three of the loop.
        """
        twin, note = copy.copy(self), "These values are the estimated standard deviation of each pixel's error."
        twin.recipe = replace(
            self.recipe, model=ErrorMap(self.model), encoding=Encoding(), notes=[*self.recipe.notes, note]
        )
        return twin

    def write_report(self, path: PathLike, slices: slice = slice(None), warnings: Iterable[str] = ()) -> None:
        """Write one HTML page: the notes and any `warnings`, three slices, the corrections and the filter."""
        write_report_of(self._runner, path, self.chosen(slices), self.notes, warnings, self._cuts)
