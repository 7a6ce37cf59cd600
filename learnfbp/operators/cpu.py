"""Share a batch out among the CPU kernels."""

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators import slice_kernels
from learnfbp.operators.batch_kernels import apply_in_lanes
from learnfbp.operators.footprints import RAMP, Footprints, least_ramp


def apply_on_cpu(source: Tensor, footprints: Footprints, forward: bool) -> Tensor:
    """Project (`forward`) or back-project a batch with shape (batch, rows, columns)."""
    table = footprints.table.numpy().copy()
    table[:, RAMP] = np.maximum(table[:, RAMP], least_ramp(source.dtype))
    footprints = footprints._replace(table=torch.from_numpy(table))
    arrays = np.ascontiguousarray(source.numpy(force=True))
    shape = (len(table), footprints.cells) if forward else (footprints.size, footprints.size)
    result = np.empty((len(arrays), *shape), arrays.dtype)

    by_slice = source.dtype == torch.float32 and slice_kernels.suits(footprints, forward)
    # Lanes pay when more than half of them are filled, which also bounds the memory of their copies.
    widths = (32, 16) if by_slice else (32, 16, 4) if source.dtype == torch.float32 else (16, 4)
    done = 0
    while done < len(arrays):
        lanes = next((width for width in widths if len(arrays) - done > width // 2), 1)
        if lanes == 1 and by_slice:
            slice_kernels.apply_to_slice(arrays[done], result[done], footprints, forward)
        else:
            apply_in_lanes(arrays[done : done + lanes], result[done : done + lanes], footprints, lanes, forward)
        done += lanes
    return torch.from_numpy(result)
