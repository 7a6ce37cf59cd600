"""The section of benchmark.py that counts what a GPU would be asked to do. It needs none."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import learnfbp as lf
from benchmarks.timing import Rows, square
from learnfbp.operators import portable_call

_BATCH, _SIZE, _VIEWS = 4, 512, 360
_ONLY_ALLOCATE = ("empty", "new_empty", "_unsafe_view")


class Counting(TorchDispatchMode):
    """Counts the operations on torch's `meta` device, which has shapes and no values."""

    def __init__(self) -> None:
        super().__init__()
        self.counts = Counter[str](dict.fromkeys(("launches", "host copies", "bytes"), 0))

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = function(*arguments, **keywords or {})
        given, made = ([one for one in tree_leaves(part) if isinstance(one, Tensor)] for part in (arguments, result))
        if any(one.is_meta for one in made) and not function.is_view and function._opname not in _ONLY_ALLOCATE:
            is_copy = function._opname == "_to_copy" and not given[0].is_meta
            self.counts["host copies" if is_copy else "launches"] += 1
            self.counts["bytes"] += sum(min(one.nbytes, one.untyped_storage().nbytes()) for one in given + made)
        return result


def counted(call: Callable[[], Tensor]) -> Counter[str]:
    """Count the second call, when the tables are on the device."""
    call()
    with Counting() as mode:
        call()
    return mode.counts


def portable(rounds: int) -> Rows:
    """Each operation counts as one launch, which reads its arguments and writes its results once."""
    fan = lf.FanGeometry(_SIZE, _VIEWS, 3 * _SIZE // 2, 2.0 * _SIZE, 4.0 * _SIZE, 1.0)
    for beam, geometry in (("parallel", square(_SIZE, _VIEWS)), ("fan", fan)):
        for module in (lf.BackProjection(geometry), lf.Radon(geometry)):
            shape = geometry.image_shape if isinstance(module, lf.Radon) else geometry.sinogram_shape
            counts = counted(partial(portable_call, module, torch.empty(_BATCH, *shape, device="meta")))
            gigabytes = counts.pop("bytes") / 1e9
            yield {"beam": beam, "work": type(module).__name__, **counts, "GB moved": gigabytes}
