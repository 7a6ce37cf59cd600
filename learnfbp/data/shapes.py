"""Generated images and volumes that resemble real samples."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.data.parts import Design
from learnfbp.data.source import Generated
from learnfbp.data.structures import Canvas, cells, distance_from_level, field, paint_bodies, walls_of_a_lattice
from learnfbp.system.checks import real_number

# The numbers in this file define the distribution. Lengths are in pixels of twice the resolution of the truth.
_LEAST_CONTRAST = 0.03  # A sample whose values have a smaller standard deviation is drawn again.


def _material(canvas: Canvas) -> float:
    """Draw the value of a material. Air, 0, is the commonest. Phase contrast and wide objects give negative values."""
    if canvas.chance(0.05):
        return canvas.random.uniform(-0.7, 0)
    return 0.0 if canvas.chance(0.3) else canvas.random.uniform(0, 1)


def _region(canvas: Canvas) -> np.ndarray:
    return field(canvas, canvas.between(10, canvas.size / 4)) > canvas.random.uniform(-2, 0.8)


def _outlines(canvas: Canvas) -> np.ndarray:
    if canvas.chance(0.5):
        return field(canvas, canvas.between(2, canvas.size / 8))
    return field(canvas, canvas.between(6, canvas.size / 5), canvas.random.uniform(2.2, 4))


def _phases(canvas: Canvas, volume: np.ndarray) -> None:
    """Add a second material or pores, as blobs, a network, or scattered specks."""
    inside = _outlines(canvas) > canvas.random.uniform(-0.7, 2)
    volume[inside & _region(canvas) if canvas.chance(0.5) else inside] = _material(canvas)


def _walls(canvas: Canvas, volume: np.ndarray) -> None:
    near = distance_from_level(_outlines(canvas), canvas.random.normal(0, 0.5)) < canvas.between(0.6, 6)
    volume[near & _region(canvas)] = _material(canvas)


def _grains(canvas: Canvas, volume: np.ndarray) -> None:
    """Add packed grains. Grains of nearly equal value make a foam."""
    count = round(canvas.between(4, 120) * canvas.size / 160)
    numbers, gaps = cells(canvas, max(2, count))
    values = np.abs(_material(canvas) + canvas.between(0.01, 0.4) * canvas.random.normal(size=numbers.max() + 1))
    grains = np.where(gaps < canvas.between(0.5, 7), _material(canvas), values[numbers])
    np.copyto(volume, grains, "unsafe", _region(canvas))


def _bodies(canvas: Canvas, volume: np.ndarray) -> None:
    count, largest = round(canvas.between(2, 60)), canvas.between(0.03, 0.35) * canvas.size
    radii = np.array([canvas.between(1.5, largest) for _ in range(count)])
    half_axes = radii[:, None] * (1 if canvas.chance(0.25) else canvas.random.uniform(0.3, 1, (count, 3)))
    values = np.full(count, _material(canvas)) if canvas.chance(0.5) else np.array([_material(canvas) for _ in radii])
    paint_bodies(canvas, volume, half_axes * np.ones(3), values, canvas.chance(0.25), disorder=10)


def _fibres(canvas: Canvas, volume: np.ndarray) -> None:
    count, radius = round(canvas.between(8, 120)), canvas.between(1, 5)
    half_axes = canvas.random.uniform(0.7, 1.3, (count, 1)) * [radius, radius, radius * canvas.between(4, 20)]
    paint_bodies(canvas, volume, half_axes, np.full(count, _material(canvas)), False, canvas.between(0.05, 3))


_LAYERS = (_phases, _phases, _phases, _phases, _walls, _walls, _bodies, _bodies, _bodies, _grains, _fibres)


def _lattice(canvas: Canvas, volume: np.ndarray) -> None:
    period, region = canvas.between(7, 50), _region(canvas)
    if canvas.chance(0.6):
        volume[region] = _material(canvas)
    volume[walls_of_a_lattice(canvas, period, canvas.between(1, period / 3)) & region] = canvas.random.uniform(0, 1)


def _fine_texture(canvas: Canvas, volume: np.ndarray) -> None:
    grains = np.tanh(canvas.between(0.5, 5) * field(canvas, canvas.between(1.2, 4)))
    volume += canvas.between(0.02, 0.4) * grains * volume * _region(canvas)


def _faint_specks(canvas: Canvas, volume: np.ndarray) -> None:
    count, specks = round(canvas.between(3, 40) * (canvas.size / 160) ** 2) + 1, np.zeros_like(volume)
    half_axes = canvas.random.uniform(2.5, 8, (count, 1)) * canvas.random.uniform(0.8, 1.3, (count, 3))
    contrasts = canvas.random.choice([-1, 1], count) * canvas.random.uniform(0.015, 0.08, count)
    paint_bodies(canvas, specks, half_axes, contrasts * np.abs(volume).max(), False, disorder=10)
    volume += np.maximum(specks, -np.abs(volume))


_DETAILS = ((_lattice, 1), (_fine_texture, 1), (_faint_specks, 3))  # Each with a factor on its chance.


def _part(canvas: Canvas) -> np.ndarray:
    materials = [canvas.random.uniform(0.3, 1), *canvas.random.uniform(0.05, 1, canvas.random.choice([0, 0, 1, 2]))]
    blur = canvas.between(0.4, 1.6)
    volume = scipy.ndimage.gaussian_filter(Design(materials, width=(0.7, 1)).draw(canvas), (0, blur, blur))
    return volume / max(float(volume.max()), _LEAST_CONTRAST)


def _cut_out(canvas: Canvas, volume: np.ndarray) -> None:
    """Give the sample an outline with air around it, and sometimes a skin or a tube."""
    random, x = canvas.random, np.linspace(-1, 1, canvas.size, dtype="f4")
    turn, stretch = random.uniform(0, np.pi), 1 if canvas.chance(0.3) else random.uniform(1, 1.5)
    along, across = x * np.cos(turn) + x[:, None] * np.sin(turn), x[:, None] * np.cos(turn) - x * np.sin(turn)
    radii = np.hypot(along, stretch * across) * np.ones((canvas.slices, 1, 1), "f4")
    if canvas.chance(0.75):
        radii += random.uniform(0, 0.1) * field(canvas, canvas.between(6, canvas.size / 6))
    edge = random.uniform(0.7, 1.05)
    if canvas.chance(0.35):
        volume[radii > edge - random.uniform(0.02, 0.15)] = random.uniform(0.2, 1)
    volume[radii > edge] = 0


def _sample(canvas: Canvas, details: float) -> np.ndarray:
    random = canvas.random
    volume = np.full(canvas.shape, random.uniform(0, 1), "f4")
    for _ in range(random.integers(2, 6)):
        before = volume.copy()
        _LAYERS[random.integers(len(_LAYERS))](canvas, volume)
        if canvas.chance(0.25):  # Faint things, as in soft tissue.
            volume = before + canvas.between(0.05, 0.5) * (volume - before)
    for add, factor in _DETAILS if details else ():
        if canvas.chance(factor * details):
            add(canvas, volume)
    volume *= 1 + canvas.between(0.003, 0.15) * field(canvas, canvas.between(1, 30), random.uniform(1, 2.5))
    if canvas.chance(0.05):
        volume -= random.uniform(0, 0.7) * volume.mean()
    if canvas.chance(0.8):
        _cut_out(canvas, volume)
    blur = canvas.between(0.4, 2.6)
    volume = scipy.ndimage.gaussian_filter(volume, ((blur + 0.5) / canvas.step * (canvas.slices > 1), blur, blur))
    if canvas.chance(0.5):  # The noise of an image that was itself reconstructed.
        grain = canvas.between(0.002, 0.04) * field(canvas, canvas.between(0.7, 2))
        volume += grain * (1 if canvas.chance(0.4) else np.abs(volume) > 0.02)
    return volume / max(float(np.abs(volume).max()), _LEAST_CONTRAST)


class Shapes(Generated):
    """Endless samples with grains, pores, walls, fibres, texture and blur. Their greatest magnitude is 1.

    A sample is two to five layers of random structures, mostly within an outline. It is generated and projected with
    twice the pixels a side. Fine structures have the same size in pixels at any size of the image.

    Args:
        train_size: The number of training samples.
        validation_size: The number of validation samples.
        test_size: The number of test samples.
        seed: Chooses the samples.
        slices: Make volumes with so many slices. By default, make images, unless the geometry is a cone.
        test_seed: Chooses the test samples in place of `seed`.
        details: The chance of a lattice of thin walls, and of a fine texture. Faint specks are three times as likely.
        parts: The share of the samples that are made parts, as those of `Parts`.
        faces: The share of the volumes that end in a level face, with slices of air above it.
    """

    oversampling = 2

    def __init__(
        self,
        train_size: int = 1024,
        validation_size: int = 64,
        test_size: int = 128,
        seed: int = 0,
        slices: int | None = None,
        test_seed: int | None = None,
        details: float = 0.0,
        parts: float = 0.0,
        faces: float = 0.0,
    ) -> None:
        super().__init__(train_size, validation_size, test_size, seed, test_seed)
        self.slices = slices
        self._details, self._parts = real_number("data.details", details, 0, 1), real_number("data.parts", parts, 0, 1)
        self._faces = real_number("data.faces", faces, 0, 1)

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        return self.volumes(split, indices, 1, size)[:, 0]

    def volumes(self, split: str, indices: Sequence[int], slices: int, size: int) -> Tensor:
        volumes = np.zeros((len(indices), slices, size, size), "f4")
        for volume, index in zip(volumes, indices, strict=True):
            random = self._generator(split, index)
            # Most voxels are cubes, and some slices are thicker.
            canvas = Canvas(random, slices, size, self.oversampling * max(1, random.exponential()))
            while volume.std() < _LEAST_CONTRAST:
                is_part = self._parts and canvas.chance(self._parts)
                volume[:] = _part(canvas) if is_part else _sample(canvas, self._details)
            if self._faces and slices > 1 and canvas.chance(self._faces):
                volume[: random.integers(1, slices // 2 + 1)] = 0
        return torch.from_numpy(volumes)
