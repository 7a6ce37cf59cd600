"""The table of export targets. Each is a module with `SUFFIXES` and `write(model, path)`."""

from pathlib import Path

from learnfbp.export import algotom, astra, kernel, onnx, program, tomopy
from learnfbp.models import Reconstructor
from learnfbp.system.checks import InputError, needs, one_of
from learnfbp.system.files import PathLike, check_not_open, check_output
from learnfbp.system.leases import leased

TARGETS = {"astra": astra, "algotom": algotom, "tomopy": tomopy, "kernel": kernel, "torch": program, "onnx": onnx}


def export_filter(model: Reconstructor, target: str, path: PathLike, overwrite: bool = False) -> str:
    """Write a model's filter for another program, and return the lines of code that use it there.

    Args:
        model: An `FBP`. The targets `torch` and `onnx` also take banks, SVDs, loops and networks.
        target: `astra`, `algotom`, `tomopy`, `kernel`, `torch` or `onnx`.
        path: A .npy file; for `kernel` also .csv or .mat; for `torch` a .pt2 file, and for `onnx` an .onnx file.
        overwrite: Replace an existing file.

    Returns:
        Some lines in the target's own language, which load that file and reconstruct with it.
    """
    module = TARGETS[one_of("target", target, TARGETS)]
    if Path(path).suffix.lower() not in module.SUFFIXES:
        raise InputError(f"The target {target} writes {' or '.join(module.SUFFIXES)} files. Rename {path}.")
    needs(
        "The model",
        model,
        ("geometry", "for_export"),
        "one of learnfbp's, or your own module in a learnfbp.models.Network",
    )
    check_not_open(target_file := check_output(path, overwrite))
    with leased(target_file):
        return module.write(model, target_file)
