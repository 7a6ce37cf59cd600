"""The SVD on the disc for each kind of beam."""

import math
from collections.abc import Iterator
from itertools import chain

import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.models.svd import blocks
from learnfbp.models.svd.cache import Arrays, cached
from learnfbp.models.svd.disc import DiscBasis, cell_edges
from learnfbp.models.svd.pixels import FanProjector, ParallelProjector
from learnfbp.models.svd.views import EvenViews
from learnfbp.operators import check_tensor
from learnfbp.system.precision import product
from learnfbp.system.progress import track

_COPIES = 3  # Of the float32 eigenvectors, since they may be needed in float64 too.
_TABLES = 5  # Of `cell_means`, while it is computed.


def _centred(geometry: Geometry) -> Geometry:
    """Return the parallel rays whose cells reach as far on both sides of the axis as these do on the longer one."""
    cells = geometry.detectors + round(abs(2 * geometry.axis - (geometry.detectors - 1)))
    return geometry.replace(detectors=cells, axis=None)


def _radius(geometry: Geometry) -> float:
    return float(cell_edges(geometry).abs().max())


def _frequencies(geometry: Geometry, views: EvenViews) -> range:
    """Return the angular frequencies that both the views and the cells resolve."""
    return range(min(views.highest_frequency, blocks.resolved_degree(_radius(geometry))) + 1)


def _cell_means(geometry: Geometry) -> Tensor:
    return blocks.cell_means(cell_edges(geometry), blocks.degree_count(_radius(geometry)))


def _eigenvectors(matrices: Iterator[Tensor], parts: int, count: int, size: int) -> Arrays:
    """Return the eigenvalues, and the eigenvectors as columns: their real part, and with two `parts` the imaginary."""
    values, vectors = torch.empty(count, size, dtype=torch.float64), torch.zeros(parts, count, size, size)
    for number in track(range(count), "Decomposing"):
        values[number], columns = torch.linalg.eigh(next(matrices))
        vectors[0, number] = columns.real
        if columns.is_complex():
            vectors[1, number] = columns.imag
    return {"values": values.numpy(), "vectors": vectors.numpy()}


def _to_frequencies(waves: Tensor, sinograms: Tensor) -> Tensor:
    """Map (batch, views, cells) to (frequencies, 2, batch, cells)."""
    spectra = product(waves.flatten(0, 1), sinograms.transpose(0, 1).flatten(1))
    return spectra.reshape(*waves.shape[:2], sinograms.shape[0], sinograms.shape[2])


def _to_views(waves: Tensor, spectra: Tensor) -> Tensor:
    """Apply the transpose of `_to_frequencies`."""
    views = product(waves.flatten(0, 1).T, spectra.flatten(2).flatten(0, 1))
    return views.unflatten(1, spectra.shape[2:]).transpose(0, 1)


def _times(spectra: Tensor, matrices: Tensor) -> Tensor:
    """Multiply (frequencies, 2, batch, cells) by one matrix for each frequency."""
    return product(spectra.flatten(1, 2), matrices).reshape(spectra.shape)


def disc_bytes(geometry: Geometry, views: EvenViews) -> float:
    """Return the memory for the eigenvectors, the waves and the table of cell means."""
    count, radius = len(_frequencies(geometry, views)), _radius(geometry)
    block = 2 * geometry.detectors**2 if geometry.has_source else radius**2
    table = 8 * _TABLES * blocks.degree_count(radius) * geometry.detectors
    return 4 * _COPIES * count * (block + 2 * geometry.views) + 8 * 2 * count * geometry.views + table


class ParallelDisc(DiscBasis):
    """A view at t + pi is the mirror image of that at t. So even frequencies are even along the cells, and odd odd.

    Each block needs only half of the cells. The even frequencies come first. If the axis is off the middle, the views
    are shifted onto centred cells by band-limited interpolation, which keeps white noise white.
    """

    def __init__(self, geometry: Geometry, views: EvenViews) -> None:
        rays = _centred(geometry)
        self._sinogram_shape, self._is_shifted = geometry.sinogram_shape, rays != geometry
        identity, half = torch.eye(rays.detectors, dtype=torch.float64), math.ceil(rays.detectors / 2)
        folds = torch.stack([identity + identity.flip(1), identity - identity.flip(1)])[..., :half]
        folds = torch.nn.functional.normalize(folds, dim=1)
        by_parity = [_frequencies(rays, views)[parity::2] for parity in (0, 1)]
        self._counts = [len(frequencies) for frequencies in by_parity]

        def compute() -> Arrays:
            pairs = zip(_cell_means(rays) @ folds, by_parity, strict=True)
            matrices = (blocks.parallel_blocks(means, views.count, frequencies) for means, frequencies in pairs)
            return _eigenvectors(chain.from_iterable(matrices), 1, sum(self._counts), half)

        arrays = cached(f"disc, {views.count} parallel views of {rays.detectors} cells", compute)
        distances = (geometry.cell_positions()[:, None] - rays.cell_positions()) / geometry.detector_spacing
        own = {"folds": folds, "shift": torch.sinc(torch.from_numpy(distances))}
        own["waves"] = torch.cat([views.waves(frequencies) for frequencies in by_parity])
        super().__init__(rays, views, ParallelProjector(rays), torch.tensor([*chain(*by_parity)]), arrays, **own)

    def invert(self, sinogram: Tensor) -> Tensor:
        check_tensor(sinogram, self._sinogram_shape, "sinogram")
        return super().invert(product(sinogram, self._like(sinogram)["shift"]) if self._is_shifted else sinogram)

    def _to_blocks(self, sinograms: Tensor) -> Tensor:
        tensors = self._like(sinograms)
        pairs = zip(tensors["waves"].split(self._counts), tensors["folds"], strict=True)
        spectra = torch.cat([_to_frequencies(waves, product(sinograms, fold)) for waves, fold in pairs])
        return _times(spectra, tensors["vectors"][0])

    def _from_blocks(self, components: Tensor) -> Tensor:
        tensors = self._like(components)
        spectra = _times(components, tensors["vectors"][0].mT).split(self._counts)
        triples = zip(tensors["waves"].split(self._counts), spectra, tensors["folds"], strict=True)
        even, odd = (product(_to_views(waves, part), fold.T) for waves, part, fold in triples)
        return even + odd


def _times_i(spectra: Tensor) -> Tensor:
    """Multiply by i, where the second dimension holds the real and the imaginary part."""
    return torch.stack([-spectra[:, 1], spectra[:, 0]], 1)


class FanDisc(DiscBasis):
    """A fan on a full circle, with its axis anywhere. The eigenvectors are complex."""

    def __init__(self, geometry: Geometry, views: EvenViews) -> None:
        frequencies, rays = _frequencies(geometry, views), geometry.replace(angles=1)
        fan_angles = -torch.from_numpy(rays.lines()[0][0])

        def compute() -> Arrays:
            matrices = blocks.fan_blocks(_cell_means(rays), fan_angles, views.count, frequencies)
            return _eigenvectors(matrices, 2, len(frequencies), geometry.detectors)

        arrays = cached(f"disc, {views.count} views of a fan with the angles {fan_angles.tolist()}", compute)
        waves = views.waves(frequencies)
        super().__init__(geometry, views, FanProjector(geometry), torch.tensor(frequencies), arrays, waves=waves)

    def _to_blocks(self, sinograms: Tensor) -> Tensor:
        tensors = self._like(sinograms)
        spectra, (real, imaginary) = _to_frequencies(tensors["waves"], sinograms), tensors["vectors"]
        return _times(spectra, real) - _times_i(_times(spectra, imaginary))

    def _from_blocks(self, components: Tensor) -> Tensor:
        tensors = self._like(components)
        real, imaginary = tensors["vectors"].mT
        return _to_views(tensors["waves"], _times(components, real) + _times_i(_times(components, imaginary)))
