"""The one list of a user's choices for a scan. The command line takes its list of flags from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from learnfbp.devices import as_device
from learnfbp.filters import FilterLike
from learnfbp.geometry import MAX_IMAGE_SIZE, length
from learnfbp.models import LEARN, Maker, Method, Number
from learnfbp.operators import INTERPOLATIONS
from learnfbp.system.checks import InputError, flag, one_of, positive_number, real_number, require_memory, whole_number

BYTES_A_PIXEL = 24  # While one slice is reconstructed.
_STRENGTH = Number("STRENGTH", float, 0, 1)
_LARGEST_SEED = 2**32 - 1


@dataclass(frozen=True)
class Options:
    """The user's choices for a reconstruction. The defaults leave each choice to the data.

    Attributes:
        filter: As for `FBP`, or the file of any model, or `learn[:STRENGTH]`, `loop[:ROUNDS]` or `tv[:WEIGHT]`.
        axis: The cell of the rotation axis, in the middle slice. By default it is searched for.
        size: The pixels along each side. By default as many as span the detector.
        pixel_size: By default the detector spacing at the axis, which is 1 if nothing gives it.
        pad_edges: By default, views are padded if the object is wider than the detector.
        skip: Corrections to leave out: `all`, or some of `flats`, `beam`, `dead`, `zingers`, `rings`, `motion`,
            `tilt`, `opening`, `scatter`, `hardening` and `metal`.
        interpolation: By default that of a filter file, or else the faster of `linear` and `fourier`.
        seed: For `learn`. The same seed gives the same images.
        hardening: The coefficient a, with which each line integral q becomes q + a q^2. By default it is searched for.
        slice_by_slice: Let `auto` filter each slice of a stack alone, and not across its neighbours too.
        paganin: Delta over beta of the sample's material. With it, the phase is retrieved after the corrections.
        energy: For `paganin`, the beam's energy in keV. By default it is the file's.
        distance: For `paganin`, from the sample to the detector in mm. By default it is the file's.
        device: Where to filter, back-project and learn: `cpu`, `cuda`, `cuda:1`, `mps`, or `auto` for a GPU if there is
            one. The model and all results stay on the CPU.
        network: The class of your own network, if `filter` is the file of its weights.
        views: Reconstruct from only these views: a slice, or their numbers in the file. The corrections use all.
        centre: x and y of the middle of the images, from the axis, in the unit of the lengths. It is rounded to pixels.
        average_cells: Average the cells to the size of the pixels, if those are at least 1.5 times as wide.
    """

    filter: FilterLike = "auto"
    axis: float | None = None
    size: int | None = None
    pixel_size: float | None = None
    pad_edges: bool | None = None
    skip: str | Iterable[str] = ()
    interpolation: str | None = None
    seed: int = 0
    hardening: float | None = None
    slice_by_slice: bool = False
    paganin: float | None = None
    energy: float | None = None
    distance: float | None = None
    device: str | torch.device = "cpu"
    network: Maker | None = None
    views: slice | np.ndarray | None = None
    centre: tuple[float, float] | None = None
    average_cells: bool = True

    @property
    def strength(self) -> float | None:
        """The strength of the filter `learn`, and None for any other filter.

        Example:
            >>> Options("learn").strength, Options("learn:0.5").strength, Options("hann:0.5").strength
            (1.0, 0.5, None)
        """
        if not isinstance(self.filter, str) or self.filter.split(":")[0] != LEARN:
            return None
        strength = _STRENGTH.of(self.filter)
        return 1.0 if strength is None else strength

    @cached_property
    def method(self) -> Method:
        """The model that `filter` names. `learn` starts from `auto`."""
        return Method.of(self.filter if self.strength is None else "auto")

    @cached_property
    def hardware(self) -> torch.device:
        """The device that `device` names."""
        return as_device(self.device)

    @property
    def of_the_model(self) -> dict[str, Any]:
        """The arguments of a model that the user has set."""
        given = {"pad_edges": self.pad_edges, "interpolation": self.interpolation}
        return {name: value for name, value in given.items() if value is not None}

    def check(self) -> None:
        """Refuse wrong values before any work is done."""
        _ = self.hardware, self.method
        whole_number("--seed", self.seed, 0, _LARGEST_SEED)
        flag("slice_by_slice", self.slice_by_slice)
        flag("average_cells", self.average_cells)
        if self.interpolation is not None:
            one_of("interpolation", self.interpolation, INTERPOLATIONS)
        if self.size is not None:
            size = whole_number("--size", self.size, most=MAX_IMAGE_SIZE)
            require_memory(BYTES_A_PIXEL * size**2, "One image", "Lower --size.")
        if self.pixel_size is not None:
            length("--pixel-size", self.pixel_size)
        if self.hardening is not None:
            real_number("--hardening", self.hardening)
        if self.centre is not None and len([real_number("--centre", value) for value in self.centre]) != 2:
            raise InputError("--centre takes two numbers, X and Y.")
        for name, value in (("--paganin", self.paganin), ("--energy", self.energy), ("--distance", self.distance)):
            if value is not None:
                positive_number(name, value)
        if self.paganin is None and (self.energy or self.distance):
            raise InputError("--energy and --distance are for phase retrieval. Pass --paganin DELTA_OVER_BETA too.")
