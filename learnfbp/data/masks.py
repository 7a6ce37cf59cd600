"""A folder of pictures of parts, whose grey levels stand for materials."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.ndimage

from learnfbp.data import image_files
from learnfbp.data.folder import Slice, checked_folder, files_under
from learnfbp.data.source import SPLITS
from learnfbp.data.splitting import USUAL_SHARES, checked_shares, divide
from learnfbp.data.structures import Canvas
from learnfbp.system.checks import InputError

_KEPT = 32  # Masks in memory.


class Masks:
    """The masks in a folder. Each stays in one split, unless there are too few for that."""

    def __init__(self, root: str, materials: Sequence[float]) -> None:
        self._values = np.array([0, *materials], "f4")
        kinds = ((path, image_files.kind_of(path)) for path in files_under(checked_folder(root, "data.masks")))
        self._all = [
            Slice(path, kind, frame, place)
            for path, kind in kinds
            if kind
            for frame, place in enumerate(image_files.inspect(path, kind)[0])
        ]
        if not self._all:
            raise InputError(f"{root} has no PNG, TIFF or .npy masks. Check data.masks.")
        splits = divide([self._all], checked_shares(USUAL_SHARES))
        self._are_shared = not all(splits)
        self._splits = dict(zip(SPLITS, [self._all] * len(SPLITS) if self._are_shared else splits, strict=True))
        self._part = lru_cache(_KEPT)(self._read)
        self._part(self._all[0])  # A folder of other pictures is refused at once.

    def in_words(self) -> str:
        """Return a note for the run."""
        shared = " They are too few to keep any for the test, so its score is too high." if self._are_shared else ""
        return f"Found {len(self._all)} masks.{shared}"

    def _read(self, one: Slice) -> np.ndarray:
        """Return the part's values, on a square. A mask of one material may have soft edges."""
        grey = image_files.read_whole(one.path, one.kind, one.frame)
        if len(self._values) == 2:
            grey = grey > (grey.min() + grey.max()) / 2
        levels, numbers = np.unique(grey, return_inverse=True)
        if len(levels) != len(self._values):
            raise InputError(
                f"{one.path} has {len(levels)} grey levels, and air with data.materials makes {len(self._values)}. "
                "Give one value for each material, and draw each mask with all of them and with hard edges."
            )
        spare = max(grey.shape) - np.array(grey.shape)
        return np.pad(self._values[numbers.reshape(grey.shape)], np.stack([spare // 2, spare - spare // 2], 1))

    def draw(self, canvas: Canvas, split: str) -> np.ndarray:
        """Return one mask (slices, size, size), turned and mirrored at random, and shrunk until its corners fit."""
        random, masks = canvas.random, self._splits[split]
        part = self._part(masks[random.integers(len(masks))])[:: random.choice([1, -1])]
        middle, turn = (len(part) - 1) / 2, random.uniform(0, 2 * np.pi)
        reach = max(len(part) / 2, float(np.hypot(*(np.argwhere(part) - middle).T).max()))
        matrix = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) * 2 * reach / canvas.size
        offset = middle - matrix.sum(1) * (canvas.size - 1) / 2
        image = scipy.ndimage.affine_transform(part, matrix, offset, canvas.shape[1:], order=0, mode="grid-constant")
        return np.broadcast_to(image, canvas.shape)
