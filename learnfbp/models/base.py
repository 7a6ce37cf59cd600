"""The contract that every model keeps."""

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from learnfbp.devices import seeded
from learnfbp.filters import Filter
from learnfbp.geometry import Geometry, check_geometry
from learnfbp.models.arguments import Maker, takes
from learnfbp.models.stages import Stages
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike

if TYPE_CHECKING:
    from learnfbp.models.iteration import ScanStatistics, Solver


class Number(NamedTuple):
    """The number that may follow a model's name after a colon, as in `tv:0.3`."""

    label: str
    read: Callable[[str], float]
    least: float
    most: float

    def of(self, text: str) -> float | None:
        """Return the number in `name:number`, or None for the bare name."""
        name, colon, word = text.partition(":")
        if not colon:
            return None
        with suppress(ValueError):
            number = self.read(word)
            if self.least <= number <= self.most:
                return number
        kind = "whole number" if self.read is int else "number"
        has_limit = self.most < sys.float_info.max
        limits = f"from {self.least:g} to {self.most:g}" if has_limit else f"of at least {self.least:g}"
        raise InputError(
            f"Cannot read the filter {text!r}. Write it as {name}, or as {name}:{self.label}, with a {kind} {limits}."
        )


def share_state(source: nn.Module, target: nn.Module) -> None:
    """Make `target` share the parameters and buffers of `source`. Both must have the same submodules."""
    for name, part in target.named_modules():
        own = source.get_submodule(name)
        for key, values in part.named_parameters(recurse=False):
            if not is_lazy(values) and values.shape != own.get_parameter(key).shape:
                raise InputError(f"The model's {key} has a shape that depends on the views, so it takes no others.")
        part._parameters, part._buffers, part.training = own._parameters, own._buffers, own.training


class Reconstructor(nn.Module, ABC):
    """A model: `model(sinogram, geometry=None)` maps sinograms (..., views, cells) to images (..., N, N).

    A subclass needs only a `kind`, a constructor that takes the geometry first, and `forward`. All else has a default.
    With a row in `MODELS`, it can then be trained, saved, scored, and given to `reconstruct`.

    Attributes:
        kind: Its name in `MODELS`, in a filter file, and on the command line.
        needs_training: If not, its name alone gives a model that works.
        number: What may follow that name. The constructor gets it as its second argument.
        geometry: The rays.
        method: How its parameters came about. The file stores it.
        noise: A description of the noise for which they were made, if known. The file stores it too.
        across_slices: Whether it takes the last leading dimension as the slices of a volume, and reads across them.
        reads_clean: Whether `forward` also takes the noise-free sinogram as `clean`, as an oracle does.
        is_linear_filter: Whether it is one convolution of the views, which other programs can apply.
        iterates: Whether it alternates projection and back-projection. It then has a `solver`.
        has_learned_prior: Whether it fills in what the views do not show, as the loop does. It is then checked on
            held-out views, and a scan's report shows its error map.
        title: What a figure of its filters is called. Models with the same title share the figure.
        angular_frequencies: One for each coefficient of `spectrum`, if they have any.
    """

    kind: ClassVar[str]
    needs_training: ClassVar[bool] = False
    number: ClassVar[Number | None] = None
    iterates: ClassVar[bool] = False
    has_learned_prior: ClassVar[bool] = False
    across_slices = False
    reads_clean = False
    is_linear_filter = False
    title = "The filters of {name}"
    angular_frequencies: Tensor | None = None

    def __init__(self, geometry: Geometry, method: str | None = None) -> None:
        super().__init__()
        self.geometry, self.method = check_geometry(geometry), method or self.kind
        self.noise: dict[str, Any] | None = None

    @abstractmethod
    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct. `geometry` gives other views for this call, for which `with_views` returns the model."""

    # Other views, and other geometries.

    def with_views(self, geometry: Geometry | None) -> Self:
        """Return this model for other views of the same image and cells. Gradients reach this model's parameters."""
        if geometry is None or geometry == self.geometry:
            return self
        self._check_views(geometry)
        return self._with_views(geometry)

    def _check_views(self, geometry: Geometry) -> None:
        if not self.geometry.differs_only_in_views(check_geometry(geometry)):
            raise InputError(f"Only the views may differ from the model's own geometry, {self.geometry}.")

    def _with_views(self, geometry: Geometry) -> Self:
        share_state(self, other := self.on(geometry))
        return other

    def _shallow_copy(self) -> Self:
        """Return a copy that shares the parameters and submodules. Setting an attribute affects only the copy."""
        other = copy.copy(self)
        other._modules = dict(self._modules)
        return other

    def on(self, geometry: Geometry) -> Self:
        """Return a frozen copy for any other geometry, as `load` would carry it there."""
        return self.from_file(self.as_file(), geometry)

    # Names and files.

    @classmethod
    def names(cls) -> list[str]:
        """Return the names that give a model of this kind, with no training and no file."""
        return [] if cls.needs_training else [cls.kind]

    @classmethod
    def check_name(cls, text: str) -> None:
        """Raise InputError if the numbers after the name in `text`, as in `tv:0.3`, are not valid for this model."""
        if cls.number:
            cls.number.of(text)
        elif text != cls.kind:
            raise InputError(f"Cannot read the filter {text!r}. Write it as {cls.kind}.")

    @classmethod
    def named(cls, text: str, geometry: Geometry, **options: Any) -> Self:
        """Return the model for one of its `names`. It gets those `options` that its constructor takes."""
        number = cls.number.of(text) if cls.number else None
        build: Any = cls
        taken = {name: value for name, value in options.items() if takes(cls, name)}
        return build(geometry, *([] if number is None else [number]), **taken)

    def labelled(self, method: str, noise: dict[str, Any] | None = None) -> Self:
        """Record how the parameters came about, and for which noise. Return the model."""
        self.method, self.noise = method, noise
        return self

    def as_file(self) -> FilterFile:
        """Return the contents of the model's filter file."""
        return FilterFile(self.kind, self.geometry, self.method, self.noise, *self._contents())

    def save(self, path: PathLike) -> None:
        """Write a filter file, which `load` opens."""
        self.as_file().write(path)

    @classmethod
    def from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None = None) -> Self:
        """Return the frozen model that a file holds, on any geometry. `maker` is the class of a user's network."""
        with seeded(0):  # Building draws first weights, and the caller's random numbers must stay as they are.
            model = cls._from_file(file, geometry, maker)
        return model.labelled(file.method, file.noise).requires_grad_(False).eval()

    def _options(self) -> dict[str, Any]:
        """Return the constructor's arguments beside the geometry, as plain values."""
        return {}

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the options and the arrays to store."""
        return self._options(), {name: values.numpy(force=True).copy() for name, values in self.state_dict().items()}

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        model = cls(geometry, **file.options)
        model.load_state_dict({name: torch.from_numpy(values) for name, values in file.arrays.items()})
        return model

    def for_export(self) -> "Reconstructor":
        """Return this model in a form that `torch.export` can trace, or refuse."""
        return self

    # Measured scans.

    @classmethod
    def options_for_scan(cls, file: FilterFile, found: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        """Return the options of a stored model for a scan, from those `found` in the scan and `given` as flags."""
        return file.options

    @classmethod
    def for_cells_of(cls, file: FilterFile, spacing: float) -> FilterFile:
        """Return a stored model for a scan whose unit is unknown, so that it applies cell for cell where it can."""
        return file

    @property
    def statistics(self) -> "ScanStatistics | None":
        """The statistics that hold for all slices of a scan, if the model has been given them."""
        return None

    def for_scan(self, statistics: "ScanStatistics | None") -> Self:
        """Return a model that takes these statistics for all slices, and does not measure each anew."""
        return self

    def judge_once(self, sinogram: Tensor) -> None:
        """Compare a volume with the training data once, by the `sinogram` of its slice of most variance."""

    def stop_warning(self) -> None:
        """Give no warnings about single slices, since the volume has been checked as a whole."""

    def stages(self) -> Stages | None:
        """Return the stages in which a volume is streamed. With None, `forward` is called on blocks of slices."""
        return None

    def solver(self) -> "Solver":
        """Return the iteration of a model that `iterates`."""
        raise InputError(f"The {self.kind} model does not iterate.")

    def in_words(self) -> str:
        """Return a note for the user on the model's settings for a scan, such as its weight. It may be empty."""
        return ""

    # Reports.

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        """Return the filters that one sinogram (views, cells) gets, for a plot. A single filter has no name."""
        return {}

    def spectrum(self) -> tuple[Tensor, Tensor] | None:
        """Return singular values and the coefficient of each, on the scale of the continuous transform, for a plot."""
        return None

    def under_auto(self) -> "Reconstructor | None":
        """Return the FBP with the filter `auto`, as the baseline in a scan's report. A linear filter returns None."""
        return None

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.method}"
