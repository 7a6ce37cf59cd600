"""The gradient of FBP's back-projection with respect to each view's projection matrix.

The matrix takes a voxel's (column, row, 1, slice) to (a, b, d). The voxel's shadow is (u, v) = (a / d, b / d), and the
voxel gets f(u, v) / d^p, where f interpolates the view bilinearly, and p is 2 or 0.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from learnfbp.operators.kernels.runtime import kernel
from learnfbp.operators.threads import run_jobs
from learnfbp.operators.vectors import NEAREST


@kernel
def _add_view(
    volume: np.ndarray, frames: np.ndarray, matrices: np.ndarray, power: int, gradients: np.ndarray, view: int
) -> None:
    """`frames` have a border of zeros."""
    frame, matrix, gradient = frames[view], matrices[view], gradients[view]
    for number in range(volume.shape[0]):
        for row in range(volume.shape[1]):
            start = matrix[:, 1] * row + matrix[:, 2] + matrix[:, 3] * number
            sum_a = sum_b = sum_d = moment_a = moment_b = moment_d = 0.0
            for column in range(volume.shape[2]):
                nearness = 1 / max(start[2] + matrix[2, 0] * column, NEAREST)
                u, v = (start[0] + matrix[0, 0] * column) * nearness, (start[1] + matrix[1, 0] * column) * nearness
                if not (-1 < u < frame.shape[1] - 2 and -1 < v < frame.shape[0] - 2):
                    continue
                left, top = math.floor(u) + 1, math.floor(v) + 1
                right, down = u + 1 - left, v + 1 - top
                upper_slope = frame[top, left + 1] - frame[top, left]
                lower_slope = frame[top + 1, left + 1] - frame[top + 1, left]
                upper, lower = frame[top, left] + right * upper_slope, frame[top + 1, left] + right * lower_slope
                weight = volume[number, row, column] * nearness * (nearness * nearness if power else 1.0)
                by_a, by_b = weight * (upper_slope + down * (lower_slope - upper_slope)), weight * (lower - upper)
                by_d = -(u * by_a + v * by_b + power * weight * (upper + down * (lower - upper)))
                sum_a, sum_b, sum_d = sum_a + by_a, sum_b + by_b, sum_d + by_d
                moment_a, moment_b = moment_a + by_a * column, moment_b + by_b * column
                moment_d += by_d * column
            for part, (total, moment) in enumerate(((sum_a, moment_a), (sum_b, moment_b), (sum_d, moment_d))):
                gradient[part, 0] += moment
                gradient[part, 1] += total * row
                gradient[part, 2] += total
                gradient[part, 3] += total * number


def matrix_gradients(volume: Tensor, frames: Tensor, matrices: Tensor, by_distance: bool) -> Tensor:
    """Return the gradient of <volume, back-projection of frames (views, rows, cells)> to `matrices` (views, 3, 4)."""
    arrays = (one.contiguous().numpy() for one in (volume, torch.nn.functional.pad(frames, (1, 1, 1, 1)), matrices))
    gradients = np.zeros(matrices.shape)
    run_jobs(partial(_add_view, *arrays, 2 * by_distance, gradients), range(len(frames)))
    return torch.from_numpy(gradients)
