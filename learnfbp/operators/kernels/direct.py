"""The CPU back end for footprints: share a batch out between the kernels for batches and those for single slices."""

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators.footprints import RAMP, Footprints, least_ramp
from learnfbp.operators.kernels import single
from learnfbp.operators.kernels.batch import apply_in_lanes
from learnfbp.operators.kernels.lanes import lane_groups


def project(images: Tensor, footprints: Footprints) -> Tensor:
    """Project a batch with shape (batch, N, N)."""
    return _apply(images, footprints, forward=True)


def back_project(sinograms: Tensor, footprints: Footprints) -> Tensor:
    """Back-project a batch with shape (batch, views, cells)."""
    return _apply(sinograms, footprints, forward=False)


def _apply(source: Tensor, footprints: Footprints, forward: bool) -> Tensor:
    table = footprints.table.numpy().copy()
    table[:, RAMP] = np.maximum(table[:, RAMP], least_ramp(source.dtype))
    footprints = footprints._replace(table=torch.from_numpy(table))
    arrays = np.ascontiguousarray(source.numpy(force=True))
    shape = footprints.sinogram_shape if forward else (footprints.size, footprints.size)
    result = np.empty((len(arrays), *shape), arrays.dtype)

    by_slice = source.dtype == torch.float32 and single.suits(footprints, forward)
    widths = (32, 16) if by_slice else (32, 16, 4) if source.dtype == torch.float32 else (16, 4)
    for part, lanes in lane_groups(len(arrays), widths):
        if lanes == 1 and by_slice:
            single.apply_to_slice(arrays[part.start], result[part.start], footprints, forward)
        else:
            apply_in_lanes(arrays[part], result[part], footprints, lanes, forward)
    return torch.from_numpy(result)
