"""Patterns that are cut out of a made part: scattered holes, cells between walls, and lattices.

Each takes the `inside` of a body, as a mask (size, size), and returns the mask of what is cut out of it.
The numbers in this file define the distribution. Lengths are in the canvas's pixels, or shares of the body's radius.
"""

import math

import numpy as np
import scipy.ndimage
from PIL import Image, ImageDraw

from learnfbp.data.structures import Canvas, cells, distance_from_level, field, walls_of_a_lattice

_AROUND = np.linspace(0, 2 * np.pi, 40, endpoint=False)
_TRIES = 8  # For each hole.
_SHRINKING = 0.985  # After each hole that did not fit, the next ones are smaller by this factor.


def _ellipse(canvas: Canvas) -> np.ndarray:
    return np.cos(_AROUND) + 1j * np.sin(_AROUND) * (1 if canvas.chance(0.35) else canvas.between(0.25, 1))


def _bar(canvas: Canvas) -> np.ndarray:
    corner = 1 + 1j * canvas.between(0.1, 1)
    return np.array([corner, -corner.conjugate(), -corner, corner.conjugate()])


def _cross(canvas: Canvas) -> np.ndarray:
    half, arms = canvas.between(0.12, 0.45), 4 if canvas.chance(0.75) else int(canvas.random.choice([3, 5]))
    arm = np.array([1 - 1j * half, 1 + 1j * half, half / math.tan(math.pi / arms) + 1j * half])
    return np.concatenate([arm * np.exp(2j * np.pi * number / arms) for number in range(arms)])


def _polygon(canvas: Canvas) -> np.ndarray:
    corners = canvas.random.integers(3, 10)
    turns = (np.arange(corners) + canvas.random.uniform(-0.3, 0.3, corners)) / corners
    return canvas.random.uniform(canvas.random.uniform(0.3, 1), 1, corners) * np.exp(2j * np.pi * turns)


def _blob(canvas: Canvas) -> np.ndarray:
    orders = np.arange(2, canvas.random.integers(4, 9))[:, None]
    sizes = canvas.random.uniform(0.2, 0.7) * canvas.random.normal(size=orders.shape) / orders
    return np.exp((sizes * np.cos(orders * _AROUND + canvas.random.uniform(0, 7, orders.shape))).sum(0) + 1j * _AROUND)


def _bent_slot(canvas: Canvas) -> np.ndarray:
    along = np.linspace(-1, 1, len(_AROUND))
    bend, wave, waves = canvas.random.normal(0, 0.8), canvas.random.normal(0, 0.6), canvas.random.uniform(2, 7)
    headings = np.exp(1j * (bend * along + wave * np.sin(waves * along + canvas.random.uniform(0, 7))))
    middle, half = np.cumsum(headings) * (along[1] - along[0]), 1j * headings * canvas.between(0.06, 0.25)
    return np.concatenate([middle + half, (middle - half)[::-1]]) - middle.mean()


# Each returns the corners of a polygon, as complex numbers.
_OUTLINES = (_ellipse, _ellipse, _bar, _cross, _polygon, _blob, _blob, _bent_slot)


def _radius(inside: np.ndarray) -> float:
    return math.sqrt(inside.sum() / math.pi)


def _rounded(mask: np.ndarray, radius: float) -> np.ndarray:
    """Return what discs of this radius can cover within a mask, as a milling cutter would."""
    centres = scipy.ndimage.distance_transform_edt(mask) > radius
    return scipy.ndimage.distance_transform_edt(~centres) <= radius if centres.any() else centres


def _drawn(corners: np.ndarray, side: int, margin: float) -> np.ndarray:
    """Return the mask of a polygon about the middle of a square, widened by a `margin`."""
    picture = Image.new("1", (side, side))
    points = [(one.real + side / 2, one.imag + side / 2) for one in corners.tolist()]
    ImageDraw.Draw(picture).polygon(points, 1)
    ImageDraw.Draw(picture).line([*points, points[0]], 1, round(2 * margin))
    return np.asarray(picture)


def holes(canvas: Canvas, inside: np.ndarray) -> np.ndarray:
    """Scatter holes that do not touch: ellipses, bars, crosses, polygons, blobs and bent slots."""
    random, radius, count = canvas.random, _radius(inside), round(canvas.between(2, 45))
    outlines = [_OUTLINES[number] for number in random.integers(len(_OUTLINES), size=random.integers(1, 7))]
    largest, wall = radius * min(0.7, random.uniform(0.7, 1.6) / math.sqrt(count)), radius * canvas.between(0.02, 0.1)
    spare, spread = round(radius) + 2, random.uniform(0.3, 0.9)
    places, free = np.argwhere(inside) + spare, np.pad(inside, spare)
    cut, placed = np.zeros_like(free), 0
    for _ in range(_TRIES * count):
        corners, reach = outlines[random.integers(len(outlines))](canvas), largest * random.uniform(spread, 1)
        corners = corners / np.abs(corners).max() * reach * np.exp(2j * np.pi * random.random())
        candidates = places[random.integers(len(places), size=_TRIES)]
        row, column = candidates[free[tuple(candidates.T)].argmax()]
        half = math.ceil(reach + wall)
        square = slice(row - half, row + half), slice(column - half, column + half)
        hole = _drawn(corners, 2 * half, 0)
        if not free[square][hole].all():
            largest *= _SHRINKING
            continue
        cut[square] |= hole
        free[square] &= ~_drawn(corners, 2 * half, wall)
        if (placed := placed + 1) == count:
            break
    cut = cut[spare:-spare, spare:-spare]
    return scipy.ndimage.gaussian_filter(cut.astype("f4"), radius * canvas.between(0.004, 0.03)) > 0.5


def _between_seeds(canvas: Canvas, radius: float, wall: float) -> np.ndarray:
    """Return the cells of a Voronoi diagram, whose walls may be bent."""
    count = round(canvas.between(4, 60) * canvas.size**2 / (math.pi * radius**2))
    numbers = cells(canvas, count)[0][0]
    if canvas.chance(0.6):
        scale = radius * canvas.between(0.05, 0.3)
        shifts = canvas.between(0.1, 0.6) * scale * np.concatenate([field(canvas, scale), field(canvas, scale)])
        numbers = numbers[tuple((np.indices(numbers.shape) + shifts).clip(0, canvas.size - 1).astype(int))]
    is_border = (np.diff(numbers, axis=0, append=0) != 0) | (np.diff(numbers, axis=1, append=0) != 0)
    return scipy.ndimage.distance_transform_edt(~is_border) > wall / 2


def _between_curves(canvas: Canvas, radius: float, wall: float) -> np.ndarray:
    """Return the spaces between some smooth curves."""
    curves = [field(canvas, radius * canvas.between(0.15, 0.8)) for _ in range(canvas.random.integers(1, 6))]
    return np.all([distance_from_level(one, canvas.random.normal(0, 0.5))[0] > wall / 2 for one in curves], axis=0)


def _pores(canvas: Canvas, radius: float, wall: float) -> np.ndarray:
    return field(canvas, radius * canvas.between(0.05, 0.2))[0] > canvas.random.uniform(-0.2, 1)


def _some_cells(canvas: Canvas, cut: np.ndarray, radius: float) -> np.ndarray:
    """Round the corners of the cells, and perhaps leave some of them solid."""
    numbers, count = scipy.ndimage.label(_rounded(cut, radius * canvas.between(0.008, 0.07)))
    is_cut = canvas.random.random(count + 1) < (1 if canvas.chance(0.5) else canvas.random.uniform(0.4, 1))
    return is_cut[numbers] & (numbers > 0)


def walls(canvas: Canvas, inside: np.ndarray) -> np.ndarray:
    """Cut out rounded cells, and leave straight or bent walls between them."""
    radius, kinds = _radius(inside), (_between_seeds, _between_seeds, _between_curves, _pores)
    cut = kinds[canvas.random.integers(len(kinds))](canvas, radius, radius * canvas.between(0.03, 0.2))
    if canvas.chance(0.3):
        cut &= field(canvas, radius / 2)[0] > canvas.random.uniform(-1, 0)
    return _some_cells(canvas, cut & inside, radius)


def lattices(canvas: Canvas, inside: np.ndarray) -> np.ndarray:
    """Cut out the cells of a regular lattice of straight walls."""
    radius = _radius(inside)
    period = radius * canvas.between(0.15, 0.6)
    is_wall = walls_of_a_lattice(canvas, period, period * canvas.between(0.1, 0.5))[0]
    return _some_cells(canvas, ~is_wall & inside, radius)


FEATURES = {"holes": holes, "walls": walls, "lattices": lattices}
