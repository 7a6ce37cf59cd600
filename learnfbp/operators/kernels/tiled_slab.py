"""A slab of a cone's volume, to which the views are added group by group."""

import torch
from torch import Tensor

from learnfbp.operators.cone import ConeRays
from learnfbp.operators.kernels.cone import set_up
from learnfbp.operators.kernels.tiles import Tiling

_AT_ONCE = 16  # Slices that are copied out together. They fill one line of the cache in each column.


class TiledSlab:
    """Some float32 slices that stay in the kernels' own layout while views are added.

    So the slab is in the memory only once, and its slices are copied out once, a few at a time.
    """

    def __init__(self, slices: int, size: int) -> None:
        self._slices, self._size = slices, size
        self._tiling: Tiling | None = None
        self._taken: dict[int, Tensor] = {}

    def add(self, sinogram: Tensor, rays: ConeRays) -> None:
        """Back-project a piece of the scan, with no gradient. To spare memory, `sinogram` is scaled in place."""
        sinogram *= rays.gains.to(sinogram)[:, None]
        values = sinogram.contiguous().numpy()
        images = self._tiling.images if self._tiling else None
        self._tiling, setting, variant = set_up(rays, values.dtype, False, images)
        self._tiling.add_back_projection(values, setting, variant)

    def __getitem__(self, index: int) -> Tensor:
        first = index - index % _AT_ONCE
        if first not in self._taken:
            self._taken = {other: some for other, some in self._taken.items() if other == first - _AT_ONCE}
            self._taken[first] = torch.zeros(
                min(_AT_ONCE, self._slices - first), self._size, self._size, dtype=torch.float32
            )
            if self._tiling:
                self._tiling.copy_out(self._taken[first].numpy(), first)
        return self._taken[first][index - first]
