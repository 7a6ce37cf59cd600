"""Made parts of a few even materials: bodies with holes, walls and lattices, or the user's own masks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from learnfbp.data.cutouts import FEATURES
from learnfbp.data.masks import Masks
from learnfbp.data.source import Generated
from learnfbp.data.structures import Canvas, field
from learnfbp.system.checks import InputError, one_of, positive_number, real_number
from learnfbp.system.files import PathLike

# The numbers in this file define the distribution. Lengths are shares of the body's radius.
OUTLINES = ("disc", "box", "blob")
_LEAN = 0.3  # The standard deviation of the slope of the holes in a volume.


def _distances(canvas: Canvas, outline: str, width: float) -> np.ndarray:
    """Return each pixel's distance from the body's middle, where 1 is its outline. All of it is in the disc."""
    random, x = canvas.random, (np.arange(canvas.size, dtype="f4") + 0.5) / canvas.size * 2 - 1
    middle = (1 - width) * math.sqrt(random.random()) * np.exp(2j * np.pi * random.random())
    places = (x + 1j * x[:, None] - middle) * np.exp(2j * np.pi * random.random()) / width
    if outline == "box":
        corner = random.uniform(0.4, math.pi / 4)
        return np.maximum(np.abs(places.real) / math.cos(corner), np.abs(places.imag) / math.sin(corner))
    if outline == "blob":
        waves = field(canvas._replace(slices=1), canvas.size * canvas.between(0.06, 0.2))[0]
        return np.hypot(places.real, places.imag * random.uniform(1, 1.4)) + 0.08 * (waves - waves.min())
    return np.abs(places)


class Design(NamedTuple):
    """The arguments of `Parts` that describe a part."""

    materials: Sequence[float] = (1.0,)
    features: Sequence[str] = tuple(FEATURES)
    outlines: Sequence[str] = OUTLINES
    width: Sequence[float] = (0.6, 0.95)

    def checked(self) -> "Design":
        """Return the design, or refuse it."""
        for name, values in zip(self._fields, self, strict=True):
            if isinstance(values, str) or not isinstance(values, Sequence) or not values:
                raise InputError(f"data.{name} must be a list, such as {list(self._field_defaults[name])}.")
        if len(self.width) != 2:
            raise InputError("data.width must be a range, such as [0.6,0.95].")
        least = real_number("data.width", self.width[0], 0.1, 1)
        return Design(
            [positive_number("Each of data.materials", one) for one in self.materials],
            [one_of("feature", one, FEATURES) for one in self.features],
            [one_of("outline", one, OUTLINES) for one in self.outlines],
            (least, real_number("The end of data.width", self.width[1], least, 1)),
        )

    def draw(self, canvas: Canvas) -> np.ndarray:
        """Return a part (slices, size, size). Each cut-out is empty, or filled with one of the further materials."""
        random, flat = canvas.random, canvas._replace(slices=1)
        distances = _distances(canvas, random.choice(self.outlines), random.uniform(self.width[0], self.width[1]))
        inside = distances < 1 - canvas.between(0.04, 0.22)
        cut = FEATURES[random.choice(self.features)](flat, inside) if inside.any() else inside
        numbers, count = scipy.ndimage.label(cut)
        fillings = random.choice([0.0, *self.materials[1:]], count + 1)
        pattern = np.where(cut, fillings[numbers], self.materials[0])
        slope = random.normal(0, _LEAN, 2) * canvas.step * canvas.chance(0.5)
        shifts = np.outer(np.arange(canvas.slices) - (canvas.slices - 1) / 2, slope).round().astype(int)
        patterns = np.stack([np.roll(pattern, shift, (0, 1)) for shift in shifts])
        return np.where(inside, patterns, self.materials[0] * (distances < 1)).astype("f4")


class Parts(Generated):
    """Endless parts of a few even materials, for those who have no good volume of their samples.

    A part is generated and projected with twice the pixels a side. Its structures scale with the body.

    Args:
        materials: The value of the body, and of any further materials, which fill some of the cut-outs.
        features: What is cut out: some of `holes`, `walls` and `lattices`. Each part takes one entry at random.
        outlines: The body's shape: some of `disc`, `box` and `blob`.
        width: The least and the greatest width of the body, as shares of the image's.
        masks: A folder of pictures of your own parts, which replace the three keys above. Each fills the image, and is
            turned and mirrored at random. Its grey levels, from the darkest on, are air and the `materials`.
        train_size: The number of training samples.
        validation_size: The number of validation samples.
        test_size: The number of test samples.
        seed: Chooses the samples.
        slices: Make volumes with so many slices, through which the cut-outs run straight or at a slant.
        test_seed: Chooses the test samples in place of `seed`.

    Example:
        >>> Parts(materials=[1, 3]).images("train", range(8), 64).unique().tolist()
        [0.0, 1.0, 3.0]
    """

    oversampling = 2

    def __init__(
        self,
        materials: Sequence[float] = Design().materials,
        features: Sequence[str] = Design().features,
        outlines: Sequence[str] = Design().outlines,
        width: Sequence[float] = Design().width,
        masks: PathLike | None = None,
        train_size: int = 4096,
        validation_size: int = 32,
        test_size: int = 64,
        seed: int = 0,
        slices: int | None = None,
        test_seed: int | None = None,
    ) -> None:
        super().__init__(train_size, validation_size, test_size, seed, test_seed)
        self._design, self.slices = Design(materials, features, outlines, width).checked(), slices
        self._masks = None if masks is None else Masks(str(masks), self._design.materials)

    def notes(self) -> list[str]:
        return [self._masks.in_words()] if self._masks else []

    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        return self.volumes(split, indices, 1, size)[:, 0]

    def volumes(self, split: str, indices: Sequence[int], slices: int, size: int) -> Tensor:
        canvases = [Canvas(self._generator(split, index), slices, size, self.oversampling) for index in indices]
        parts = [self._masks.draw(one, split) if self._masks else self._design.draw(one) for one in canvases]
        return torch.from_numpy(np.stack(parts))
