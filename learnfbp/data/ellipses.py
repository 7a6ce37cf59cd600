"""The random ellipses of Kabri et al."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from learnfbp.data.source import Generated
from learnfbp.operators import kernel
from learnfbp.system.checks import real_number

_STRETCH, _SPREAD = 2.0, 10  # Of ellipses with a direction: a factor, and degrees to each side.


@kernel
def _paint(image: Any, draws: Any, stretch: float) -> None:
    """Lay one ellipse over the image for each row of six uniform numbers."""
    size = len(image)
    for first, second, distance, bearing, turn, strength in draws:
        a, b = size * (0.025 + 0.075 * first), size * (0.025 + 0.075 * second)
        a, b = a * stretch, b / stretch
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
        direction: Give the samples a grain. Each ellipse is then twice as long and half as wide, and lies within 10
            degrees of this direction, which is counted in degrees from x towards y.
    """

    data_range = 1.0

    def __init__(
        self,
        train_size: int = 1024,
        validation_size: int = 128,
        test_size: int = 512,
        seed: int = 0,
        test_seed: int | None = None,
        direction: float | None = None,
    ) -> None:
        super().__init__(train_size, validation_size, test_size, seed, test_seed)
        self.direction = None if direction is None else real_number("data.direction", direction)

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        images = np.zeros((len(indices), size, size), np.float32)
        for image, index in zip(images, indices, strict=True):
            random = self._generator(split, index)
            draws = random.random((random.poisson(10), 6))
            if self.direction is not None:
                draws[:, 4] = (_SPREAD * (2 * draws[:, 4] - 1) - self.direction) / 180
            _paint(image, draws, 1.0 if self.direction is None else _STRETCH)
        return torch.from_numpy(images)
