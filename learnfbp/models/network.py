"""A user's own module as a model that can be saved and streamed."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from learnfbp.devices import seeded
from learnfbp.fbp_plans import make_plan
from learnfbp.filters import Filter, QuietAuto
from learnfbp.geometry import Geometry
from learnfbp.models.arguments import Maker, check_arguments, name_of, stored_arguments, takes
from learnfbp.models.base import Reconstructor, share_state
from learnfbp.models.fbp import FBP
from learnfbp.models.plain import filters_in
from learnfbp.models.primal_dual import PrimalDual
from learnfbp.models.stages import Stages, WithNeighbours
from learnfbp.models.trained_views import ViewRange, check_sampling, stored_ranges
from learnfbp.models.unet import UNet
from learnfbp.models.value_range import Gauge, ValueRange
from learnfbp.operators import check_tensor
from learnfbp.storage import FilterFile
from learnfbp.system.checks import InputError, whole_number

_PREFIX = "module."  # Of the names of its arrays in a file.
_USUAL_REACH = 8  # Slices on each side that a module across slices gets, unless it has a `reach` of its own.
_GAINS_AN_OCTAVE = 2  # Gains across slices are rounded, since the module runs once for each.
_OUR_OWN: dict[str, Maker] = {name_of(maker): maker for maker in (UNet, PrimalDual)}


class Network(Reconstructor):
    """Any module from sinograms (batch, views, cells) to images (batch, N, N), as a model that can be saved.

    The file holds its weights, its plain arguments and its class's name. That name is never imported: `load` is given
    the class again.

    While it trains, it notes the range of its data. Afterwards, a scan beyond that range is scaled into it, and the
    image is scaled back.

    Args:
        maker: The module's class, or a function that returns it. It is called with `geometry=`, if it takes that.
        geometry: The rays.
        arguments: Its other arguments.
        across_slices: Whether the module takes volumes, (batch, slices, views, cells), and reads across their slices.
        views: The range in which the views of its training will vary. Those that it meets in training count too.

    Attributes:
        module: The module.
        gauge: Measures the scans, and keeps the range of the training.
    """

    kind = "module"
    needs_training = True

    def __init__(
        self,
        maker: Maker,
        geometry: Geometry,
        arguments: Mapping[str, Any] | None = None,
        across_slices: bool = False,
        views: ViewRange | None = None,
    ) -> None:
        super().__init__(geometry, "learned")
        self.name, self.across_slices = name_of(maker), across_slices
        self.arguments = getattr(maker, "keywords", {}) | dict(arguments or {})
        self._stored_arguments = stored_arguments(maker, self.arguments)
        self._maker, self._trained_views = maker, [ViewRange.of(geometry), *([views] if views else [])]
        self.module, self.gauge = self._built(geometry), Gauge(geometry)

    def _built(self, geometry: Geometry) -> nn.Module:
        rays = {"geometry": geometry} if takes(self._maker, "geometry", in_keywords=True) else {}
        try:
            module = self._maker(**self.arguments, **rays)
        except TypeError as error:
            raise InputError(f"Cannot build {self.name}: {error}. Check its arguments.") from error
        if not isinstance(module, nn.Module):
            raise InputError(f"{self.name} gives a {type(module).__name__}, and a model must be a torch.nn.Module.")
        return module

    @property
    def reach(self) -> int:
        """The slices on each side that a module across slices reads."""
        return whole_number("The model's reach", getattr(self.module, "reach", _USUAL_REACH))

    @property
    def _takes_stacks(self) -> bool:
        return self.across_slices and not self.geometry.couples_slices

    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct, with any leading dimensions. `geometry` gives other views, like those of the training."""
        geometry = None if geometry == self.geometry else geometry
        own, is_learning = geometry or self.geometry, self.training and torch.is_grad_enabled()
        if geometry is not None:
            self._check_views(geometry)
            if is_learning and not any(one.holds(geometry) for one in self._trained_views):
                self._trained_views[-1] = self._trained_views[-1].including(geometry)
            check_sampling("A network", geometry, self.geometry, self._trained_views)
        check_tensor(sinogram, own.sinogram_shape, "sinogram")
        item = own.sinogram_shape
        if self._takes_stacks:
            item = (sinogram.shape[-3] if sinogram.ndim > 2 else 1, *item)
        batch = sinogram.reshape(-1, *item)
        if is_learning:
            self.gauge.observe(batch, geometry)
        if is_learning or self.gauge.trained_on is None:
            images = self._images(batch, geometry)
        else:
            images = self._within(self.gauge.trained_on, batch, geometry)
        return images.reshape(*sinogram.shape[: -len(own.sinogram_shape)], *own.image_shape)

    def _within(self, trained_on: ValueRange, batch: Tensor, geometry: Geometry | None) -> Tensor:
        """Scale each scan into the range of the training, reconstruct, and scale back.

        A slice's gain depends only on the slices that the module reads for it, so streaming gives the same image.
        """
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
        if geometry is None:
            images = self.module(batch)
        elif takes(self.module.forward, "geometry"):
            images = self.module(batch, geometry=geometry)
        else:  # The module is built once more for these views, around the same parameters.
            with seeded(0):
                share_state(self.module, twin := self._built(geometry))
            images = twin(batch)
        shape = (*(batch.shape[1:2] if self._takes_stacks else ()), *(geometry or self.geometry).image_shape)
        wanted = (batch.shape[0], *shape)
        if not isinstance(images, Tensor) or images.shape not in (wanted, (wanted[0], 1, *shape)):
            found = f"the shape {tuple(images.shape)}" if isinstance(images, Tensor) else f"a {type(images).__name__}"
            raise InputError(
                f"{self.name} returned {found} for sinograms {tuple(batch.shape)}. It must return a tensor of shape "
                f"{wanted}, or that with one channel after the batch."
            )
        return images.reshape(wanted)

    def on(self, geometry: Geometry) -> Self:
        return self.from_file(self.as_file(), geometry, partial(self._maker, **self.arguments))

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        return filters_in(self.module, sinogram, clean)

    def under_auto(self) -> FBP:
        return FBP(self.geometry, QuietAuto(), across_slices=self.across_slices)

    def stages(self) -> Stages | None:
        return WithNeighbours(self, make_plan(self.geometry), self.reach) if self._takes_stacks else None

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        state = {name: values for name, values in self.module.state_dict().items() if isinstance(values, Tensor)}
        arrays = {
            _PREFIX + name: (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
            for name, values in state.items()
        }
        options = {"class": self.name, **self._stored_arguments, "across_slices": self.across_slices}
        options["trained_views"] = self._trained_views
        trained_on = self.gauge.trained_on
        return options | ({"trained_on": trained_on._asdict()} if trained_on else {}), arrays

    @classmethod
    def _from_file(cls, file: FilterFile, geometry: Geometry, maker: Maker | None) -> Self:
        name = str(file.options["class"])
        if (maker := maker or _OUR_OWN.get(name)) is None:
            raise InputError(
                f"This file holds the weights of {name}, and a file's code is never run. Give that class again: "
                "with model=... to `evaluate`, with --model to `export` and `reconstruct`, or as `model` to `load`."
            )
        ranges = stored_ranges(file.options, file.geometry)
        check_sampling("A network", geometry, file.geometry, ranges)
        check_arguments(maker, file.options)
        arguments = file.options["arguments"] | getattr(maker, "keywords", {})
        network = cls(maker, geometry, arguments, bool(file.options["across_slices"]))
        network._trained_views = ranges
        if "trained_on" in file.options:
            network.gauge.adopt(ValueRange.from_file(file.options["trained_on"]))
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
