"""The SVD of the pixel matrix A, which is `Radon`.

The sinograms v_n are never needed, since <f, v_n> = <A^T f, u_n> / sigma_n. So it is A^T A that is decomposed, in
float64. Where the rays are mirror-symmetric, it splits into four blocks: even or odd in x, and even or odd in y.
"""

import math

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.models.svd.basis import Basis
from learnfbp.models.svd.cache import Arrays, cached
from learnfbp.operators import BackProjection, Radon
from learnfbp.system.precision import product
from learnfbp.system.progress import track


def _is_mirror_symmetric(geometry: Geometry) -> bool:
    def folded(angles: np.ndarray) -> np.ndarray:
        return np.sort((angles + 1e-9) % geometry.period)

    angles = np.array(geometry.angles)
    is_centred = geometry.axis == (geometry.detectors - 1) / 2
    is_mirrored = all(np.allclose(folded(angles), folded(turn - angles), rtol=0, atol=1e-12) for turn in (0, np.pi))
    return is_centred and geometry.image_size > 1 and is_mirrored


def _folding(geometry: Geometry) -> tuple[Tensor, list[tuple[slice, slice]]]:
    """Return an orthogonal matrix F, and the rows and columns of F @ image @ F.T that each block takes."""
    size = geometry.image_size
    identity = torch.eye(size, dtype=torch.float64)
    if not _is_mirror_symmetric(geometry):
        return identity, [(slice(0, size), slice(0, size))]
    even = (size + 1) // 2
    fold = torch.cat([(identity + identity.flip(1))[:even], (identity - identity.flip(1))[: size - even]])
    halves = (slice(0, even), slice(even, size))
    return fold / fold.norm(dim=1, keepdim=True), [(rows, columns) for rows in halves for columns in halves]


def dense_bytes(geometry: Geometry) -> float:
    """Return the memory for all the vectors in float64 and float32, and for LAPACK's work on one block."""
    blocks = 4 if _is_mirror_symmetric(geometry) else 1
    return 8 * math.ceil(geometry.image_size**2 / blocks) ** 2 * (1.5 * blocks + 4)


def _compute(geometry: Geometry, interpolation: str) -> Arrays:
    radon, back = Radon(geometry, interpolation), BackProjection(geometry, interpolation)
    fold, blocks = _folding(geometry)
    arrays = {}
    for number, (rows, columns) in enumerate(track(blocks, "Decomposing")):
        left, right = fold[rows], fold[columns]
        count = len(left) * len(right)
        normal = torch.empty(count, count, dtype=torch.float64)
        for chunk in track(torch.arange(count).split(64), f"Block {number + 1} of {len(blocks)}"):
            images = left[chunk // len(right), :, None] * right[chunk % len(right), None, :]
            normal[chunk] = (left @ back(radon(images)) @ right.T).flatten(1)
        values, vectors = torch.linalg.eigh(normal)
        arrays[f"values{number}"], arrays[f"vectors{number}"] = values.numpy(), vectors.numpy()
    return arrays


class DenseBasis(Basis):
    """The singular vectors of `Radon(geometry, interpolation)`, without its null space.

    A group is one distinct singular value (Remark 1 of Kabri et al.).
    """

    name = "dense"
    is_orthonormal = True

    def __init__(self, geometry: Geometry, interpolation: str) -> None:
        self._back = BackProjection(geometry, interpolation)
        arrays = cached(f"{geometry!r} {interpolation}", lambda: _compute(geometry, interpolation))
        fold, self._blocks = _folding(geometry)
        squares = [torch.from_numpy(arrays[f"values{number}"]) for number in range(len(self._blocks))]
        resolution = 1e-12 * max(float(part.max()) for part in squares)  # Of eigenvalues in float64, with a margin.
        null = [int((part <= resolution).sum()) for part in squares]  # LAPACK sorts them in ascending order.
        kept, order = torch.cat([part[skip:] for part, skip in zip(squares, null, strict=True)]).sort(descending=True)
        is_new = torch.cat([torch.tensor([True]), -kept.diff() > resolution])
        self.groups = torch.empty_like(order).scatter_(0, order, is_new.cumsum(0) - 1)
        self.singular_values = kept[is_new].sqrt()
        self.values = self.singular_values[self.groups]
        vectors = {
            f"vectors{number}": torch.from_numpy(arrays[f"vectors{number}"])[:, skip:]
            for number, skip in enumerate(null)
        }
        super().__init__({"fold": fold, "inverse_squares": self.values**-2, **vectors})

    def _matrices(self, like: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the fold, and each block's vectors as columns."""
        tensors = self._like(like)
        return tensors["fold"], [tensors[f"vectors{number}"] for number in range(len(self._blocks))]

    def analyse(self, image: Tensor) -> Tensor:
        fold, vectors = self._matrices(image)
        folded = product(product(fold, image), fold.T)
        pairs = zip(self._blocks, vectors, strict=True)
        return torch.cat(
            [product(folded[..., rows, columns].flatten(-2), basis) for (rows, columns), basis in pairs], -1
        )

    def synthesise(self, components: Tensor) -> Tensor:
        fold, vectors = self._matrices(components)
        folded = components.new_zeros(*components.shape[:-1], *fold.shape)
        parts = components.split([basis.shape[1] for basis in vectors], -1)
        for (rows, columns), basis, part in zip(self._blocks, vectors, parts, strict=True):
            folded[..., rows, columns] = product(part, basis.T).unflatten(-1, (rows.stop - rows.start, -1))
        return product(product(fold.T, folded), fold)

    def invert(self, sinogram: Tensor) -> Tensor:
        return self.analyse(self._back(sinogram)) * self._like(sinogram)["inverse_squares"]

    def allowed_residual(self, sinogram: Tensor, energy: Tensor, noise_level: float) -> Tensor:
        out_of_range = sinogram.square().sum((-2, -1)) - energy
        return noise_level**2 * sinogram.shape[-2] * sinogram.shape[-1] - out_of_range
