"""The SVD of the Radon transform on the disc that the detector spans, for evenly spread views.

The sinograms v_n are waves over the views, times the eigenvectors of the blocks in `blocks.py`. The images are
u_n = A^T v_n / sigma_n, sampled on the pixels. They are orthonormal on the disc, but not on the square image.
"""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.geometry import Geometry
from learnfbp.models.svd.basis import Basis, continuous_scale
from learnfbp.models.svd.cache import Arrays
from learnfbp.models.svd.pixels import Projector
from learnfbp.models.svd.views import EvenViews
from learnfbp.operators import check_tensor

# The continuous transform has sigma^2 = 1 / frequency, which is 2 cells at the detector's limit. Vectors below this
# share of that hold only aliases, and are left out.
_LEAST_SQUARE = 0.2
# A group spans these steps in log(sigma) and in log(1 + m). A single vector has too few samples for its statistics.
_VALUE_STEP, _FREQUENCY_STEP = 0.02, 0.1


def band_starts(frequencies: Tensor) -> Tensor:
    """Return the lowest angular frequency of the band in which each of `frequencies` lies."""
    bands = (frequencies.double().log1p() / _FREQUENCY_STEP).floor()
    return (bands * _FREQUENCY_STEP).expm1().ceil().long()


def _grouped(values: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the group of each vector, and the mean singular value and the band of each group, by falling value."""
    bins, starts = ((values.max() / values).log() / _VALUE_STEP).long(), band_starts(frequencies)
    stride = int(starts.max()) + 1
    keys, groups = (bins * stride + starts).unique(return_inverse=True)
    means, order = (groups.bincount(values) / groups.bincount()).sort(descending=True, stable=True)
    return order.argsort()[groups], means, keys[order] % stride


def cell_edges(geometry: Geometry) -> Tensor:
    """Return the distance from the axis of the lines that bound the cells, in cells at the axis."""
    bounds = geometry.replace(detectors=geometry.detectors + 1, axis=geometry.axis + 0.5)
    return torch.from_numpy(bounds.lines()[1] / geometry.axis_spacing)


class DiscBasis(Basis):
    """What parallel rays and fans share. A group is a narrow range of singular values in a band of frequencies.

    Args:
        rays: The rays of A.
        views: Their directions.
        projector: Between those rays and the pixels.
        frequencies: The angular frequency of each block.
        arrays: The blocks' eigenvalues and their eigenvectors.
        **own: What else the subclass needs. It includes the `waves` of the blocks.
    """

    name = "disc"
    is_orthonormal = False

    def __init__(
        self, rays: Geometry, views: EvenViews, projector: Projector, frequencies: Tensor, arrays: Arrays, **own: Tensor
    ) -> None:
        self._geometry, self._projector = rays, projector
        # Each eigenvector stands for two real vectors, or for one where the wave has no imaginary part.
        squares = torch.from_numpy(arrays["values"])[:, None] * own["waves"].any(-1, keepdim=True)
        squares = squares * (rays.views / views.count) * rays.pixel_size**2  # On the scale of the pixel matrix.
        least = _LEAST_SQUARE * 2 * rays.axis_spacing / continuous_scale(rays) ** 2
        is_kept, self._shape = (squares > least).flatten(), squares.shape
        self.values = squares.flatten()[is_kept].sqrt()
        of_vector = frequencies[:, None, None].expand(self._shape).flatten()[is_kept]
        self.groups, self.singular_values, self.angular_frequencies = _grouped(self.values, of_vector)
        is_inside = np.hypot(*rays.pixel_positions()) <= float(cell_edges(rays).abs().max()) * rays.axis_spacing
        tensors = {
            "vectors": torch.from_numpy(arrays["vectors"]),
            "inverse_values": 1 / self.values,
            "kept": is_kept.nonzero()[:, 0],
            "sources": is_kept.cumsum(0) * is_kept,  # One more than the number of each eigenvector's component, or 0.
            "disc": torch.from_numpy(is_inside).float(),
        }
        super().__init__(tensors | own)

    @abstractmethod
    def _to_blocks(self, sinograms: Tensor) -> Tensor:
        """Map (batch, views, cells) to the components along all eigenvectors, (blocks, 2, batch, eigenvectors)."""

    @abstractmethod
    def _from_blocks(self, components: Tensor) -> Tensor:
        """Apply the transpose of `_to_blocks`."""

    def _over_values(self, sinogram: Tensor) -> Tensor:
        """Return <sinogram, v_n> / sigma_n, for a sinogram on the rays of A."""
        tensors = self._like(sinogram)
        components = self._to_blocks(sinogram.reshape(-1, *sinogram.shape[-2:]))
        components = components.permute(2, 0, 1, 3).flatten(1)
        kept = components.index_select(1, tensors["kept"]) * tensors["inverse_values"]
        return kept.reshape(*sinogram.shape[:-2], len(self.values))

    def analyse(self, image: Tensor) -> Tensor:
        check_tensor(image, self._geometry.image_shape, "image")
        return self._over_values(self._projector.project(image * self._like(image)["disc"]))

    def synthesise(self, components: Tensor) -> Tensor:
        tensors = self._like(components)
        scaled = (components * tensors["inverse_values"]).reshape(-1, len(self.values))
        whole = functional.pad(scaled, (1, 0)).index_select(1, tensors["sources"])
        sinograms = self._from_blocks(whole.unflatten(1, self._shape).permute(1, 2, 0, 3))
        images = self._projector.back_project(sinograms) * tensors["disc"]
        return images.reshape(*components.shape[:-1], *self._geometry.image_shape)

    def invert(self, sinogram: Tensor) -> Tensor:
        check_tensor(sinogram, self._geometry.sinogram_shape, "sinogram")
        return self._over_values(sinogram)

    def allowed_residual(self, sinogram: Tensor, energy: Tensor, noise_level: float) -> Tensor:
        return torch.full_like(energy, noise_level**2 * len(self.values))
