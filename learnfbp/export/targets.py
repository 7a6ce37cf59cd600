"""The table of export targets. Each is a module with `SUFFIXES` and `write(model, path)`."""

from pathlib import Path

from learnfbp.checks import InputError, one_of
from learnfbp.claims import claimed
from learnfbp.export import algotom, astra, kernel, program, tomopy
from learnfbp.export.linear import check_single_slices
from learnfbp.files import PathLike, check_not_open, check_output
from learnfbp.models import Reconstructor

TARGETS = {"astra": astra, "algotom": algotom, "tomopy": tomopy, "kernel": kernel, "torch": program}


def export_filter(model: Reconstructor, target: str, path: PathLike, overwrite: bool = False) -> str:
    """Write a model's filter for another program, and return the lines of code that use it there.

    Args:
        model: An `FBP`. The target `torch` takes any model.
        target: `astra`, `algotom`, `tomopy`, `kernel` or `torch`.
        path: A .npy file; for `kernel` also .csv or .mat; for `torch` a .pt2 file.
        overwrite: Replace an existing file.
    """
    module = TARGETS[one_of("target", target, TARGETS)]
    if Path(path).suffix.lower() not in module.SUFFIXES:
        raise InputError(f"The target {target} writes {' or '.join(module.SUFFIXES)} files. Rename {path}.")
    check_single_slices(model)
    check_not_open(target_file := check_output(path, overwrite))
    with claimed(target_file):
        return module.write(model, target_file)
