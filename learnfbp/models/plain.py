"""Wrap any torch module as a `Reconstructor`, and call it without changing its state."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

import torch
from torch import Tensor, nn

from learnfbp.filters import Filter
from learnfbp.geometry import Geometry
from learnfbp.models.arguments import takes
from learnfbp.models.base import Reconstructor
from learnfbp.system.checks import InputError


def filters_in(module: nn.Module, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
    """Return the filters of the models inside a user's module, for one sinogram (views, cells)."""
    if isinstance(module, Reconstructor):
        return module.filters_for(sinogram, clean)
    return {
        f"{part_name} {name}".strip(): one
        for part_name, part in module.named_children()
        for name, one in filters_in(part, sinogram, clean).items()
    }


class PlainModule(Reconstructor):
    """A module that has been built already. Its class and arguments are unknown, so no file can hold it."""

    kind = "module"

    def __init__(self, module: nn.Module, geometry: Geometry) -> None:
        super().__init__(geometry, "given")
        self.module, self.training = module, module.training

    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        if geometry is not None and takes(self.module.forward, "geometry"):
            return self.module(sinogram, geometry=geometry)
        return self.with_views(geometry).module(sinogram)

    def filters_for(self, sinogram: Tensor, clean: Tensor | None = None) -> dict[str, Filter]:
        return filters_in(self.module, sinogram, clean)

    def _contents(self) -> NoReturn:
        raise InputError("A plain module cannot be saved or given other views. Wrap it in `learnfbp.models.Network`.")


def as_model(module: nn.Module, geometry: Geometry) -> Reconstructor:
    """Return a model as it is, and wrap any other module."""
    return module if isinstance(module, Reconstructor) else PlainModule(module, geometry)


@contextmanager
def evaluating(model: object) -> Iterator[None]:
    """Switch off gradients, dropout and the learning of batch norms. Each part gets its own mode back afterwards."""
    modes = [(part, part.training) for part in model.modules()] if isinstance(model, nn.Module) else []
    try:
        if modes:
            modes[0][0].eval()
        with torch.no_grad():
            yield
    finally:
        for part, mode in modes:
            part.training = mode
