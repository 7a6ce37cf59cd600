"""The singular values and right singular vectors of the Radon transform, cached on disk.

The left vectors are never needed, since <f, v_n> = <A^T f, u_n> / sigma_n. So it is A^T A that is decomposed, in
float64. Where the rays are mirror-symmetric, it splits into four blocks: even or odd in x, and even or odd in y.
"""

import hashlib
import math
import zipfile
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from filelock import FileLock
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.operators import BackProjection, Radon
from learnfbp.system.cache import cache_folder
from learnfbp.system.checks import require_memory
from learnfbp.system.files import write_arrays, written_whole
from learnfbp.system.progress import track

_CACHE_VERSION = 1


class Decomposition(NamedTuple):
    """A = V diag(sigma) U^T, with U in blocks.

    Attributes:
        fold: An orthogonal N x N matrix. `fold @ image @ fold.T` has one block in each of its quadrants.
        blocks: The rows and columns of the folded image that each block takes.
        vectors: For each block, its singular vectors as columns, without those of the null space.
        groups: For each vector, block after block, the index of its singular value.
        singular_values: The distinct singular values, descending (Remark 1 of Kabri et al.).
    """

    fold: Tensor
    blocks: list[tuple[slice, slice]]
    vectors: list[Tensor]
    groups: Tensor
    singular_values: Tensor


def _is_mirror_symmetric(geometry: Geometry) -> bool:
    def folded(angles: np.ndarray) -> np.ndarray:
        return np.sort((angles + 1e-9) % geometry.period)

    angles = np.array(geometry.angles)
    is_centred = geometry.axis == (geometry.detectors - 1) / 2
    is_mirrored = all(np.allclose(folded(angles), folded(turn - angles), rtol=0, atol=1e-12) for turn in (0, np.pi))
    return is_centred and geometry.image_size > 1 and is_mirrored


def _folding(geometry: Geometry) -> tuple[Tensor, list[tuple[slice, slice]]]:
    size = geometry.image_size
    identity = torch.eye(size, dtype=torch.float64)
    if not _is_mirror_symmetric(geometry):
        return identity, [(slice(0, size), slice(0, size))]
    even = (size + 1) // 2
    fold = torch.cat([(identity + identity.flip(1))[:even], (identity - identity.flip(1))[: size - even]])
    halves = (slice(0, even), slice(even, size))
    return fold / fold.norm(dim=1, keepdim=True), [(rows, columns) for rows in halves for columns in halves]


def check_svd_size(geometry: Geometry) -> None:
    """Refuse a decomposition that cannot fit in memory."""
    blocks = 4 if _is_mirror_symmetric(geometry) else 1
    # All the vectors twice, in float64 and float32, and LAPACK's work space for one block.
    needed = 8 * math.ceil(geometry.image_size**2 / blocks) ** 2 * (1.5 * blocks + 4)
    size = geometry.image_size
    require_memory(needed, f"The SVD for {size} x {size} pixels", "Use a smaller image, or model=fbp.")


def _compute(geometry: Geometry, interpolation: str) -> dict[str, np.ndarray]:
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


def _read(path: Path) -> dict[str, np.ndarray] | None:
    try:
        with np.load(path, allow_pickle=False) as contents:
            return dict(contents)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None  # Missing or damaged: either way it is computed again.


def _cached(geometry: Geometry, interpolation: str) -> dict[str, np.ndarray]:
    folder = cache_folder("svd")
    if folder is None:
        return _compute(geometry, interpolation)
    key = hashlib.sha256(f"{_CACHE_VERSION} {geometry!r} {interpolation}".encode()).hexdigest()[:24]
    # The system releases the lock of a killed process, and a second run waits here for the first one's result.
    with ExitStack() as held:
        with suppress(OSError):  # Without a lock, both runs compute it.
            held.enter_context(FileLock(folder / f"{key}.lock"))
        arrays = _read(folder / f"{key}.npz")
        if arrays is None:
            arrays = _compute(geometry, interpolation)
            # A full disk costs only the cache.
            with suppress(OSError), written_whole(folder / f"{key}.npz") as partial, partial.open("wb") as stream:
                write_arrays(stream, arrays)
    return arrays


@lru_cache(maxsize=1)
def decompose(geometry: Geometry, interpolation: str) -> Decomposition:
    """Return the decomposition of `Radon(geometry, interpolation)`."""
    check_svd_size(geometry)
    arrays = _cached(geometry, interpolation)
    fold, blocks = _folding(geometry)
    squares = [torch.from_numpy(arrays[f"values{number}"]) for number in range(len(blocks))]
    resolution = 1e-12 * max(float(values.max()) for values in squares)  # Of eigenvalues in float64, with a margin.
    null = [int((values <= resolution).sum()) for values in squares]  # LAPACK sorts them in ascending order.
    vectors = [torch.from_numpy(arrays[f"vectors{number}"])[:, skip:] for number, skip in enumerate(null)]
    kept, order = torch.cat([values[skip:] for values, skip in zip(squares, null, strict=True)]).sort(descending=True)
    is_new = torch.cat([torch.tensor([True]), -kept.diff() > resolution])
    groups = torch.empty_like(order).scatter_(0, order, is_new.cumsum(0) - 1)
    return Decomposition(fold, blocks, vectors, groups, kept[is_new].sqrt())
