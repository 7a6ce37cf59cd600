"""The random ellipses of Kabri et al."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.data.source import Generated
from learnfbp.operators import kernel


@kernel
def _paint(image: Any, draws: Any) -> None:
    """Lay one ellipse over the image for each row of six uniform numbers."""
    size = len(image)
    for first, second, distance, bearing, turn, strength in draws:
        a, b = size * (0.025 + 0.075 * first), size * (0.025 + 0.075 * second)
        radius = 0.3 * size * distance
        x = (size - 1) / 2 + radius * math.cos(2 * math.pi * bearing)
        y = (size - 1) / 2 + radius * math.sin(2 * math.pi * bearing)
        cos, sin, opacity, reach = math.cos(math.pi * turn), math.sin(math.pi * turn), 0.1 + 0.9 * strength, max(a, b)
        for row in range(max(0, int(y - reach)), min(size, int(y + reach) + 1)):
            for column in range(max(0, int(x - reach)), min(size, int(x + reach) + 1)):
                u, v = (column - x) * cos + (row - y) * sin, (row - y) * cos - (column - x) * sin
                if (u / a) ** 2 + (v / b) ** 2 <= 1:
                    image[row, column] += opacity * (1 - image[row, column])


class Ellipses(Generated):
    """Images of random ellipses, with values from 0 to 1, generated as they are needed.

    An image has a Poisson number of ellipses, with mean 10. Their axes are 5% to 20% of the width, their centres
    lie within 0.3 widths of the middle, and their opacity is from 0.1 to 1. An index gives the same scene at any size.

    Args:
        train_size: The number of training images.
        validation_size: The number of validation images.
        test_size: The number of test images.
        seed: Chooses the images.
        test_seed: Chooses the test images in place of `seed`.
    """

    data_range = 1.0

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        images = np.zeros((len(indices), size, size), np.float32)
        for image, index in zip(images, indices, strict=True):
            random = self._generator(split, index)
            _paint(image, random.random((random.poisson(10), 6)))
        return torch.from_numpy(images)
