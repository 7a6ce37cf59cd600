"""Apply a correction that reads the slices around each slice."""

import numpy as np

from learnfbp.scans.block import Block
from learnfbp.scans.corrections.step import Blend, Reader
from learnfbp.scans.neighbourhoods import Neighbourhoods


class WithNeighbours:
    """A reader that blends each slice with its neighbours."""

    def __init__(self, read: Reader, blend: Blend, reach: int, slices: int) -> None:
        def read_apart(start: int, stop: int) -> list[Block]:
            block = read(start, stop)
            return [block.part(index, index + 1) for index in range(stop - start)]

        self._around, self._blend = Neighbourhoods(read_apart, reach, slices), blend

    def __call__(self, start: int, stop: int) -> Block:
        blocks = self._around(start, stop)
        around = {number: block.values[0] for number, block in blocks.items()}
        values = np.stack([self._blend(around, number) for number in range(start, stop)])
        return Block(np.arange(start, stop), blocks[start].views, values)
