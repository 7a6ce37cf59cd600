"""Load the kernels for a GPU or for Triton's interpreter, and launch one."""

import importlib.util
import math
import threading
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from learnfbp.operators.triton.layout import Direct, layout_for, variant_for

# Left to itself, NVIDIA's assembler spills a few registers to fit one more block onto a core. AMD's has no such option.
OPTIONS: dict[str, dict[str, int]] = {"cuda": {"maxnreg": 255}, "hip": {}}
_one_at_a_time = threading.RLock()  # The interpreter changes Triton's language while it runs.


@cache
def kernels(interpreted: bool) -> ModuleType:
    """Return the module of the kernels. Triton fixes how a function runs when it is defined, so there may be two."""
    import triton

    spec = importlib.util.find_spec("learnfbp.operators.triton.kernels")
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    with triton.knobs.runtime.scope():
        triton.knobs.runtime.interpret = interpreted
        spec.loader.exec_module(module)
    return module


def launch(batch: Tensor, rays: Direct, forward: bool) -> Tensor:
    """Project (`forward`) or back-project a batch in one launch. Tensors on the CPU go through the interpreter."""
    shape = rays.sinogram_shape if forward else rays.image_shape
    source, result = batch.detach().contiguous(), batch.new_empty(len(batch), *shape)
    variant, (tensors, counts) = variant_for(rays, len(batch)), layout_for(rays, batch, forward)
    extents = len(batch), math.prod(shape[:-2]), math.prod(shape[-2:])
    programs = math.prod(-(-extent // block) for extent, block in zip(extents, variant[-3:], strict=True))
    with _one_at_a_time, torch.cuda.device(batch.device.index if batch.is_cuda else -1):
        module = kernels(interpreted=not batch.is_cuda)
        kernel = module.project if forward else module.back_project
        options = OPTIONS["hip" if torch.version.hip else "cuda"] if batch.is_cuda else {}
        kernel[(programs,)](source, result, *tensors, len(batch), *counts, *variant, **options)
    return result
