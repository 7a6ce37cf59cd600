"""A `torch.export` program: the whole reconstruction, in plain torch operations."""

import copy
import warnings
from pathlib import Path

import torch
from torch.export import Dim, ExportedProgram

from learnfbp.models import Reconstructor
from learnfbp.system.checks import InputError
from learnfbp.system.files import written_whole

SUFFIXES = (".pt2",)
_EXAMPLE_SLICES = 16


def item_shape(model: Reconstructor) -> tuple[int | str, ...]:
    """Return the shape of one scan that a program takes. A volume of parallel or fan beams may have any slices."""
    has_slices = model.across_slices and not model.geometry.couples_slices
    return ("slices",) * has_slices + model.geometry.sinogram_shape


def traced(model: Reconstructor) -> ExportedProgram:
    """Return a program from a float32 batch of scans, of any size, to their images."""
    frozen, shape = copy.deepcopy(model.for_export()).float().cpu().requires_grad_(False).eval(), item_shape(model)
    example = torch.zeros(2, *(size if isinstance(size, int) else _EXAMPLE_SLICES for size in shape))
    free = {0: Dim.DYNAMIC} | ({1: Dim.DYNAMIC} if "slices" in shape else {})
    try:
        program = torch.export.export(frozen, (example,), dynamic_shapes=(free,))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"torch.export cannot trace this model ({str(error).strip().splitlines()[0][:200]}). "
            "Its steps must not depend on the values or on the size of the batch."
        ) from error
    for node in program.graph.nodes:  # They would carry the paths of this machine to whoever gets the file.
        node.meta.pop("stack_trace", None)
    return program


def write(model: Reconstructor, path: Path) -> str:
    """Write the program."""
    program = traced(model)
    program.example_inputs = None
    with written_whole(path) as partial, partial.open("wb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No complete tensor")  # That matters only for weights on a GPU.
        torch.export.save(program, stream)
    shape = ", ".join(map(str, item_shape(model)))
    return f"""\
# sinogram: ({shape}) line integrals. The program takes a batch of them, and needs only torch.
import torch
reconstruct = torch.export.load({str(path)!r}).module()
image = reconstruct(torch.as_tensor(sinogram, dtype=torch.float32)[None])[0]
"""
