"""ONNX: the whole reconstruction, for onnxruntime and other engines."""

import importlib.util
import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from learnfbp.export.program import item_shape, traced
from learnfbp.models import Reconstructor
from learnfbp.system.checks import InputError
from learnfbp.system.files import written_whole

SUFFIXES = (".onnx",)


def _bag_as_gather(rows: Tensor, indices: Tensor, offsets: Tensor, *options: Any) -> Any:
    """Rewrite `embedding_bag` as one gather, since ONNX would loop over the bags. All our bags have one size."""
    weights = options[3] if len(options) > 3 else None
    if weights is None:
        return NotImplemented
    sums = (rows.index_select(0, indices) * weights[:, None]).unflatten(0, (offsets.shape[0], -1)).sum(1)
    return sums, offsets.clone(), offsets.clone(), offsets.clone()


def write(model: Reconstructor, path: Path) -> str:
    """Write one file, with the input `sinogram` and the output `image`. Both have a batch of any size."""
    if importlib.util.find_spec("onnxscript") is None:
        raise InputError("The export to ONNX needs more packages. In the clone, run: pip install '.[onnx]'")
    import onnx

    for name in ("torch.onnx", "onnxscript"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):  # They are about the converter's own steps.
        program = traced(model).run_decompositions({torch.ops.aten.embedding_bag.padding_idx: _bag_as_gather})
        try:
            names: dict[str, Any] = {"input_names": ["sinogram"], "output_names": ["image"]}
            # The runtime optimises the graph too. Doing that here would take minutes for a loop.
            converted = torch.onnx.export(program, **names, optimize=not model.iterates, verbose=False)
        except torch.onnx.OnnxExporterError as error:
            cause = str(error.__cause__ or error).strip().splitlines()[0][:200]
            raise InputError(f"ONNX cannot express this model ({cause}). Use --to torch.") from error
    assert converted is not None
    graph = converted.model_proto
    for node in graph.graph.node:  # These notes may name the files of this machine.
        del node.metadata_props[:]
    with written_whole(path) as partial:
        onnx.save_model(graph, partial, "protobuf")
    return f"""\
# sinogram: ({", ".join(map(str, item_shape(model)))}) line integrals. The file takes a batch of them.
import numpy as np, onnxruntime
runtime = onnxruntime.InferenceSession({str(path)!r})
image = runtime.run(None, {{'sinogram': np.asarray(sinogram, np.float32)[None]}})[0][0]
"""
