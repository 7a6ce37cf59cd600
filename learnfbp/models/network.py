"""A user's own module as a model that can be saved and streamed."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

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
from learnfbp.operators import check_tensor
from learnfbp.storage import FilterFile

_PREFIX = "module."  # Of the names of its arrays in a file.
_USUAL_REACH = 8  # Slices on each side that a module across slices is shown, unless it has a `reach` of its own.
_OUR_OWN: dict[str, Maker] = {name_of(maker): maker for maker in (UNet, PrimalDual)}


class Network(Reconstructor):
    """Any module from sinograms (batch, views, cells) to images (batch, N, N), with what a filter file needs.

    The file holds its weights, its plain arguments and its class's name. That name is never imported: `load` is given
    the class again.

    Args:
        maker: The module's class, or a function that returns it. It is called with `geometry=`, if it takes that.
        geometry: The rays.
        arguments: Its other arguments.
        across_slices: Whether the module takes volumes, (batch, slices, views, cells), and reads across their slices.

    Attributes:
        module: The module.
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
        self.module = module

    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct, with any leading dimensions. `geometry` gives other views, if the module's call takes that."""
        own = self.geometry if geometry is None else geometry
        check_tensor(sinogram, own.sinogram_shape, "sinogram")
        item, shape = own.sinogram_shape, own.image_shape
        if self.across_slices and not own.couples_slices:
            slices = sinogram.shape[-3] if sinogram.ndim > 2 else 1
            item, shape = (slices, *item), (slices, *shape)
        batch = sinogram.reshape(-1, *item)
        if geometry is not None and not takes(self.module.forward, "geometry"):
            raise InputError(
                f"{self.name} holds for one set of views. Leave out vary.views and vary.arc, or let its forward "
                "take the argument `geometry`."
            )
        images = self.module(batch) if geometry is None else self.module(batch, geometry=geometry)
        wanted = (batch.shape[0], *shape)
        if not isinstance(images, Tensor) or images.shape not in (wanted, (wanted[0], 1, *shape)):
            found = f"the shape {tuple(images.shape)}" if isinstance(images, Tensor) else f"a {type(images).__name__}"
            raise InputError(
                f"{self.name} returned {found} for sinograms {tuple(batch.shape)}. It must return a tensor of shape "
                f"{wanted}, or that with one channel after the batch."
            )
        return images.reshape(*sinogram.shape[: -len(own.sinogram_shape)], *own.image_shape)

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        return filters_in(self.module, sinogram, clean)

    def under_auto(self) -> FBP:
        return FBP(self.geometry, QuietAuto(), across_slices=self.across_slices)

    def stages(self) -> Stages | None:
        return _WithNeighbours(self) if self.across_slices and not self.geometry.couples_slices else None

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        state = {name: values for name, values in self.module.state_dict().items() if isinstance(values, Tensor)}
        arrays = {
            _PREFIX + name: (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
            for name, values in state.items()
        }
        return {"class": self.name, **self._stored_arguments, "across_slices": self.across_slices}, arrays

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
        self.row_reach = whole_number("The model's reach", getattr(network.module, "reach", _USUAL_REACH))

    def band_images(self, examined: Mapping[int, Tensor], rows: range, plan: FBPPlan) -> Tensor:
        run = run_around(examined, rows, self.row_reach)
        return self._network(rows_of(examined, run))[rows.start - run.start : rows.stop - run.start, None]
