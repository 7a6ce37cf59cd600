"""A `torch.export` program: the whole reconstruction, in plain torch operations."""

import copy
from pathlib import Path

import torch

from learnfbp.files import written_whole
from learnfbp.models import FBP, Reconstructor

SUFFIXES = (".pt2",)


def write(model: Reconstructor, path: Path) -> str:
    """Write a program from float32 (batch, views, cells) to (batch, N, N), for any batch size."""
    if isinstance(model, FBP):  # This refuses a filter that depends on the scan.
        model = FBP(model.geometry, model.filter, **model.plan.options)
    frozen, (views, cells) = copy.deepcopy(model).float().cpu().requires_grad_(False), model.geometry.sinogram_shape
    program = torch.export.export(
        frozen, (torch.zeros(2, views, cells),), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},)
    )
    program.example_inputs = None
    for node in program.graph.nodes:  # They would carry the paths of this machine to whoever gets the file.
        node.meta.pop("stack_trace", None)
    with written_whole(path) as partial, partial.open("wb") as stream:
        torch.export.save(program, stream)
    return f"""\
# sinogram: ({views}, {cells}) line integrals. The program takes a batch of them, and needs only torch.
import torch
reconstruct = torch.export.load({str(path)!r}).module()
image = reconstruct(torch.as_tensor(sinogram, dtype=torch.float32)[None])[0]
"""
