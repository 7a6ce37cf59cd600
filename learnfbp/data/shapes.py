"""Generated images and volumes that resemble real samples."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.data.source import SPLITS, Source
from learnfbp.data.structures import Block, cells, distance_from_level, field, paint_bodies
from learnfbp.system.checks import whole_number

# The numbers in this file define the distribution. Lengths are in pixels of twice the resolution of the truth.
_LEAST_CONTRAST = 0.03  # A sample whose values have a smaller standard deviation is drawn again.


def _material(block: Block) -> float:
    """Air is the commonest. Values below it arise in phase contrast, and in objects wider than the detector."""
    if block.chance(0.05):
        return block.random.uniform(-0.7, 0)
    return 0.0 if block.chance(0.3) else block.random.uniform(0, 1)


def _region(block: Block) -> np.ndarray:
    return field(block, block.between(10, block.size / 4)) > block.random.uniform(-2, 0.8)


def _outlines(block: Block) -> np.ndarray:
    if block.chance(0.5):
        return field(block, block.between(2, block.size / 8))
    return field(block, block.between(6, block.size / 5), block.random.uniform(2.2, 4))


def _phases(block: Block, volume: np.ndarray) -> None:
    """A second material or pores, in blobs, a network, or scattered specks."""
    inside = _outlines(block) > block.random.uniform(-0.7, 2)
    volume[inside & _region(block) if block.chance(0.5) else inside] = _material(block)


def _walls(block: Block, volume: np.ndarray) -> None:
    near = distance_from_level(_outlines(block), block.random.normal(0, 0.5)) < block.between(0.6, 6)
    volume[near & _region(block)] = _material(block)


def _grains(block: Block, volume: np.ndarray) -> None:
    """Packed grains, or with one value inside all of them, a foam."""
    count = round(block.between(4, 120) * block.size / 160)
    numbers, gaps = cells(block, max(2, count))
    values = np.abs(_material(block) + block.between(0.01, 0.4) * block.random.normal(size=numbers.max() + 1))
    grains = np.where(gaps < block.between(0.5, 7), _material(block), values[numbers])
    np.copyto(volume, grains, "unsafe", _region(block))


def _bodies(block: Block, volume: np.ndarray) -> None:
    count, largest = round(block.between(2, 60)), block.between(0.03, 0.35) * block.size
    radii = np.array([block.between(1.5, largest) for _ in range(count)])
    half_axes = radii[:, None] * (1 if block.chance(0.25) else block.random.uniform(0.3, 1, (count, 3)))
    values = np.full(count, _material(block)) if block.chance(0.5) else np.array([_material(block) for _ in radii])
    paint_bodies(block, volume, half_axes * np.ones(3), values, block.chance(0.25), disorder=10)


def _fibres(block: Block, volume: np.ndarray) -> None:
    count, radius = round(block.between(8, 120)), block.between(1, 5)
    half_axes = block.random.uniform(0.7, 1.3, (count, 1)) * [radius, radius, radius * block.between(4, 20)]
    paint_bodies(block, volume, half_axes, np.full(count, _material(block)), False, block.between(0.05, 3))


_LAYERS = (_phases, _phases, _phases, _phases, _walls, _walls, _bodies, _bodies, _bodies, _grains, _fibres)


def _cut_out(block: Block, volume: np.ndarray) -> None:
    """Give the sample an outline with air around it, and sometimes a skin or a tube."""
    random, x = block.random, np.linspace(-1, 1, block.size, dtype="f4")
    turn, stretch = random.uniform(0, np.pi), 1 if block.chance(0.3) else random.uniform(1, 1.5)
    along, across = x * np.cos(turn) + x[:, None] * np.sin(turn), x[:, None] * np.cos(turn) - x * np.sin(turn)
    radii = np.hypot(along, stretch * across) * np.ones((block.slices, 1, 1), "f4")
    if block.chance(0.75):
        radii += random.uniform(0, 0.1) * field(block, block.between(6, block.size / 6))
    edge = random.uniform(0.7, 1.05)
    if block.chance(0.35):
        volume[radii > edge - random.uniform(0.02, 0.15)] = random.uniform(0.2, 1)
    volume[radii > edge] = 0


def _sample(block: Block) -> np.ndarray:
    random = block.random
    volume = np.full(block.shape, random.uniform(0, 1), "f4")
    for _ in range(random.integers(2, 6)):
        before = volume.copy()
        _LAYERS[random.integers(len(_LAYERS))](block, volume)
        if block.chance(0.25):  # Faint things, as in soft tissue.
            volume = before + block.between(0.05, 0.5) * (volume - before)
    volume *= 1 + block.between(0.003, 0.15) * field(block, block.between(1, 30), random.uniform(1, 2.5))
    if block.chance(0.05):
        volume -= random.uniform(0, 0.7) * volume.mean()
    if block.chance(0.8):
        _cut_out(block, volume)
    blur = block.between(0.4, 2.6)
    volume = scipy.ndimage.gaussian_filter(volume, ((blur + 0.5) / block.step * (block.slices > 1), blur, blur))
    if block.chance(0.5):  # The grain of an image that was itself reconstructed.
        grain = block.between(0.002, 0.04) * field(block, block.between(0.7, 2))
        volume += grain * (1 if block.chance(0.4) else np.abs(volume) > 0.02)
    return volume / max(float(np.abs(volume).max()), _LEAST_CONTRAST)


class Shapes(Source):
    """Endless samples with grains, pores, walls, fibres, texture and blur. Their greatest magnitude is 1.

    A sample is two to five layers of random structures, mostly within an outline. It is made with twice the pixels a
    side, from which it is projected. Fine structures have the same size in pixels at any size of the image.

    Args:
        train_size: The number of training samples.
        validation_size: The number of validation samples.
        test_size: The number of test samples.
        seed: Chooses the samples.
        slices: Make volumes with so many slices. By default, make images, unless the geometry is a cone.
        test_seed: Chooses the test samples in place of `seed`.
    """

    oversampling = 2
    splits_that_set_the_noise = ()

    def __init__(
        self,
        train_size: int = 1024,
        validation_size: int = 64,
        test_size: int = 128,
        seed: int = 0,
        slices: int | None = None,
        test_seed: int | None = None,
    ) -> None:
        super().__init__(train_size, validation_size, test_size)
        self.seed, self.slices = whole_number("seed", seed, least=0), slices
        self.test_seed = self.seed if test_seed is None else whole_number("test_seed", test_seed, least=0)

    def available(self, split: str) -> int:
        return whole_number(f"data.{split}_size", self.limits[split])

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        return self.volumes(split, indices, 1, size)[:, 0]

    def volumes(self, split: str, indices: Sequence[int], slices: int, size: int) -> Tensor:
        volumes = np.zeros((len(indices), slices, size, size), "f4")
        seed = self.test_seed if split == "test" else self.seed
        for volume, index in zip(volumes, indices, strict=True):
            random = np.random.default_rng((seed, SPLITS.index(split), index))
            # Most voxels are cubes, and some slices are thicker.
            block = Block(random, slices, size, self.oversampling * max(1, random.exponential()))
            while volume.std() < _LEAST_CONTRAST:
                volume[:] = _sample(block)
        return torch.from_numpy(volumes)
