"""A user's own module as a model that can be saved and streamed."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.checks import InputError, whole_number
from learnfbp.fbp_plans import FBPPlan, make_plan
from learnfbp.filters import Filter, QuietAuto
from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker, check_arguments, name_of, stored_arguments
from learnfbp.models.asking import filters_in, takes
from learnfbp.models.base import Reconstructor
from learnfbp.models.fbp import FBP
from learnfbp.models.primal_dual import PrimalDual
from learnfbp.models.stages import Stages, rows_of, run_around
from learnfbp.models.unet import UNet
from learnfbp.models.value_range import Gauge, ValueRange
from learnfbp.operators import check_tensor
from learnfbp.storage import FilterFile

_PREFIX = "module."  # Of the names of its arrays in a file.
_USUAL_REACH = 8  # Slices on each side that a module across slices is shown, unless it has a `reach` of its own.
_GAINS_AN_OCTAVE = 2  # Gains across slices are rounded, since the module runs once for each.
_OUR_OWN: dict[str, Maker] = {name_of(maker): maker for maker in (UNet, PrimalDual)}


class Network(Reconstructor):
    """Any module from sinograms (batch, views, cells) to images (batch, N, N), with what a filter file needs.

    The file holds its weights, its plain arguments and its class's name. That name is never imported: `load` is given
    the class again.

    While it trains, it notes the range of its data. Afterwards, a scan beyond that range is scaled into it, and the
    image is scaled back.

    Args:
        maker: The module's class, or a function that returns it. It is called with `geometry=`, if it takes that.
        geometry: The rays.
        arguments: Its other arguments.
        across_slices: Whether the module takes volumes, (batch, slices, views, cells), and reads across their slices.

    Attributes:
        module: The module.
        gauge: Measures the scans, and keeps the range of the training.
    """

    kind = "module"

    def __init__(
        self, maker: Maker, geometry: Geometry, arguments: Mapping[str, Any] | None = None, across_slices: bool = False
    ) -> None:
        super().__init__(geometry, "learned")
        self.name, self.across_slices = name_of(maker), across_slices
        self.arguments = getattr(maker, "keywords", {}) | dict(arguments or {})
        self._stored_arguments = stored_arguments(maker, self.arguments)
        try:
            module = maker(**self.arguments, **({"geometry": geometry} if takes(maker, "geometry", True) else {}))
        except TypeError as error:
            raise InputError(f"Cannot build {self.name}: {error}. Check its arguments.") from error
        if not isinstance(module, nn.Module):
            raise InputError(f"{self.name} gives a {type(module).__name__}, and a model must be a torch.nn.Module.")
        self.module, self.gauge = module, Gauge(geometry)

    @property
    def reach(self) -> int:
        """The slices on each side that a module across slices reads."""
        return whole_number("The model's reach", getattr(self.module, "reach", _USUAL_REACH))

    @property
    def _takes_stacks(self) -> bool:
        return self.across_slices and not self.geometry.couples_slices

    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct, with any leading dimensions. `geometry` gives other views, if the module's call takes that."""
        own = self.geometry if geometry is None else geometry
        check_tensor(sinogram, own.sinogram_shape, "sinogram")
        item = own.sinogram_shape
        if self._takes_stacks:
            item = (sinogram.shape[-3] if sinogram.ndim > 2 else 1, *item)
        batch = sinogram.reshape(-1, *item)
        if geometry is not None and not takes(self.module.forward, "geometry"):
            raise InputError(
                f"{self.name} holds for one set of views. Leave out vary.views and vary.arc, or let its forward "
                "take the argument `geometry`."
            )
        is_learning = self.training and torch.is_grad_enabled()
        if is_learning:
            self.gauge.observe(batch, geometry)
        if is_learning or self.gauge.trained_on is None:
            images = self._images(batch, geometry)
        else:
            images = self._within(self.gauge.trained_on, batch, geometry)
        return images.reshape(*sinogram.shape[: -len(own.sinogram_shape)], *own.image_shape)

    def _within(self, trained_on: ValueRange, batch: Tensor, geometry: Geometry | None) -> Tensor:
        """Reconstruct under the gains. A slice's gain depends only on the slices that the module reads for it."""
        sizes = self.gauge.sizes(batch, geometry)
        if not self._takes_stacks:
            return self._under(trained_on.gains(sizes), batch, geometry)
        if torch.compiler.is_exporting():  # A program has no loop over the gains, so each volume gets one.
            return self._under(trained_on.gains(sizes.amax(1)), batch, geometry)
        around = functional.max_pool1d(sizes.mT, 2 * self.reach + 1, stride=1, padding=self.reach).mT
        gains = 2 ** ((trained_on.gains(around).log2() * _GAINS_AN_OCTAVE).round() / _GAINS_AN_OCTAVE)
        first, *others = gains.unique() if len(batch) else [gains.new_ones(())]
        images = self._under(first.expand(len(batch)), batch, geometry)
        for gain in others:
            under_gain = self._under(gain.expand(len(batch)), batch, geometry)
            images = torch.where((gains == gain)[..., None, None], under_gain, images)
        return images

    def _under(self, gains: Tensor, batch: Tensor, geometry: Geometry | None) -> Tensor:
        gains = gains.reshape(-1, *[1] * (batch.ndim - 1))
        images = self._images((batch * gains).to(batch.dtype), geometry)
        return (images / gains).to(images.dtype)

    def _images(self, batch: Tensor, geometry: Geometry | None) -> Tensor:
        """Call the module, and check the shape that it returns."""
        images = self.module(batch) if geometry is None else self.module(batch, geometry=geometry)
        shape = (*(batch.shape[1:2] if self._takes_stacks else ()), *(geometry or self.geometry).image_shape)
        wanted = (batch.shape[0], *shape)
        if not isinstance(images, Tensor) or images.shape not in (wanted, (wanted[0], 1, *shape)):
            found = f"the shape {tuple(images.shape)}" if isinstance(images, Tensor) else f"a {type(images).__name__}"
            raise InputError(
                f"{self.name} returned {found} for sinograms {tuple(batch.shape)}. It must return a tensor of shape "
                f"{wanted}, or that with one channel after the batch."
            )
        return images.reshape(wanted)

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        return filters_in(self.module, sinogram, clean)

    def under_auto(self) -> FBP:
        return FBP(self.geometry, QuietAuto(), across_slices=self.across_slices)

    def stages(self) -> Stages | None:
        return _WithNeighbours(self) if self._takes_stacks else None

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        state = {name: values for name, values in self.module.state_dict().items() if isinstance(values, Tensor)}
        arrays = {
            _PREFIX + name: (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
            for name, values in state.items()
        }
        options = {"class": self.name, **self._stored_arguments, "across_slices": self.across_slices}
        trained_on = self.gauge.trained_on
        return options | ({"trained_on": trained_on._asdict()} if trained_on else {}), arrays

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None = None) -> Self:
        name = str(file.options["class"])
        if (maker := maker or _OUR_OWN.get(name)) is None:
            raise InputError(
                f"This file holds the weights of {name}, and a file's code is never run. Give that class again: "
                "with model=... to `evaluate`, with --model to `export` and `reconstruct`, or as `model` to `load`."
            )
        if not geometry.samples_as(file.geometry):
            raise InputError(
                f"A network holds only for the spacings and views of its own geometry: {file.geometry}. "
                f"Here there are {geometry}. Train one for this geometry, or use `auto`."
            )
        check_arguments(maker, file.options)
        arguments = file.options["arguments"] | getattr(maker, "keywords", {})
        network = cls(maker, geometry, arguments, bool(file.options["across_slices"]))
        if "trained_on" in file.options:
            network.gauge.trained_on = ValueRange.from_file(file.options["trained_on"])
        state = {key.removeprefix(_PREFIX): torch.from_numpy(values) for key, values in file.arrays.items()}
        for part_name, part in network.module.named_modules():
            # Another axis or image size gives a filter another length.
            key = f"{part_name}.window".lstrip(".")
            if isinstance(part, FBP) and key in state and state[key].shape[-1] != len(part.frequencies):
                rows = [Filter(row, geometry.axis_spacing).sample(part.plan.plane) for row in state[key]]
                state[key] = torch.cat(rows)
        try:
            network.module.load_state_dict(state)
        except RuntimeError as error:
            cause = str(error).splitlines()[1].strip()[:200]
            raise InputError(
                f"The weights of {name} do not fit {network.name}: {cause} Give the same class."
            ) from error
        return network


class _WithNeighbours(Stages):
    def __init__(self, network: Network) -> None:
        super().__init__(make_plan(network.geometry))
        self._network = network
        self.row_reach = network.reach

    def band_images(self, examined: Mapping[int, Tensor], rows: range, plan: FBPPlan) -> Tensor:
        run = run_around(examined, rows, self.row_reach)
        return self._network(rows_of(examined, run))[rows.start - run.start : rows.stop - run.start, None]
