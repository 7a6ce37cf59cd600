"""The interface of a data set."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from learnfbp.geometry import Geometry
from learnfbp.system.checks import InputError, whole_number

SPLITS = ("train", "validation", "test")


class Source(ABC):
    """Ground truth in three splits. To add a data set, subclass it, and define `available` and `images`.

    A source of volumes also defines `volumes`. One with measurements sets `geometry`, and defines `observations`.

    Args:
        train_size: The most samples to use for training. None means all.
        validation_size: The same, for validation.
        test_size: The same, for testing.

    Attributes:
        data_range: The range for PSNR and SSIM. With a number, PSNR is that of the pooled MSE. With None, each image
            is scored against its own range, max - min, and the scores are averaged, as in LoDoPaB.
        geometry: The geometry of the measurements, if the source has its own. It then defines `observations`.
        geometry_advice: What to tell a user who gives another geometry.
        worth_caching: Whether images are slow to get, so that some should be kept in memory with their sinograms.
        slices: The slices in one sample, if samples are volumes. A cone takes as many as its geometry has.
        oversampling: Samples are asked for with this many times the pixels a side. The scan is projected from those,
            and the truth is their mean in each pixel.
        has_truth: False for measurements alone, which cannot be scored.
        splits_that_set_the_noise: The command line scales its default noise to the image values in these splits.
            If there are none, the noise's class gives the default.

    Example:
        >>> class Discs(Source):
        ...     def available(self, split):
        ...         return 100
        ...
        ...     def images(self, split, indices, size):
        ...         x = torch.linspace(-1, 1, size)
        ...         radii = torch.tensor([0.2 + (index + SPLITS.index(split) / 3) / 200 for index in indices])
        ...         return (torch.hypot(x, x[:, None]) < radii[:, None, None]).float()
        >>> Discs(train_size=10).count("train")
        10
    """

    data_range: float | None = None
    geometry: Geometry | None = None
    geometry_advice = "Use that geometry."
    worth_caching = True
    slices: int | None = None
    oversampling = 1
    has_truth = True
    splits_that_set_the_noise: tuple[str, ...] = ("test",)

    def __init__(
        self, train_size: int | None = None, validation_size: int | None = None, test_size: int | None = None
    ) -> None:
        self.limits = {
            split: None if limit is None else whole_number(f"data.{split}_size", limit, most=10**9)
            for split, limit in zip(SPLITS, (train_size, validation_size, test_size), strict=True)
        }

    def count(self, split: str) -> int:
        """Return the number of samples that are used from a split."""
        available = self.available(split)
        if available == 0:
            raise InputError(f"The {split} split is empty. Add data, or change how it is split.")
        return min(available, self.limits[split] or available)

    def notes(self) -> list[str]:
        """Return what a reader of the results should know about the data. A run prints it, and reports it."""
        return []

    @abstractmethod
    def available(self, split: str) -> int:
        """Return the number of samples that a split has."""

    @abstractmethod
    def images(self, split: str, indices: Sequence[int], size: int) -> Tensor:
        """Return float32 images with shape (len(indices), size, size). The same index gives the same image."""

    def volumes(self, split: str, indices: Sequence[int], slices: int, size: int) -> Tensor:
        """Return float32 volumes with shape (len(indices), slices, size, size)."""
        raise NotImplementedError

    def prepare_volumes(self, slices: int, size: int) -> None:
        """Receive the shape of the volumes before any is read. Override this if the number of samples depends on it."""
        if type(self).volumes is Source.volumes:
            raise InputError(
                f"{type(self).__name__} has single images, and a cone or a filter across slices needs volumes. "
                "Use data=volumes or data=shapes."
            )

    def observations(self, split: str, indices: Sequence[int]) -> Tensor:
        """Return the measured sinograms of a source that has a `geometry`."""
        raise InputError(f"{type(self).__name__} has no measurements of its own.")


class Generated(Source):
    """A source of random samples. A seed, the split and the index decide each sample."""

    splits_that_set_the_noise = ()

    def __init__(
        self,
        train_size: int = 1024,
        validation_size: int = 128,
        test_size: int = 512,
        seed: int = 0,
        test_seed: int | None = None,
    ) -> None:
        super().__init__(train_size, validation_size, test_size)
        self.seed = whole_number("seed", seed, least=0)
        self.test_seed = self.seed if test_seed is None else whole_number("test_seed", test_seed, least=0)

    def available(self, split: str) -> int:
        return whole_number(f"data.{split}_size", self.limits[split])

    def _generator(self, split: str, index: int) -> np.random.Generator:
        return np.random.default_rng((self.test_seed if split == "test" else self.seed, SPLITS.index(split), index))


def sample_seed(*numbers: int) -> int:
    """Mix numbers into one seed, so that each sample has its own stream whatever its batch or process."""
    return int.from_bytes(hashlib.blake2b(str([int(number) for number in numbers]).encode(), digest_size=7).digest())


def resized(image: Tensor, size: int) -> Tensor:
    """Resize square images (..., M, M) bilinearly, with antialiasing."""
    if image.shape[-1] == size:
        return image
    from torchvision.transforms.v2.functional import resize  # It takes seconds to import, and ellipses never need it.

    return resize(image[..., None, :, :], [size, size], antialias=True)[..., 0, :, :].to(torch.float32)


def middle_slice(values: Tensor) -> Tensor:
    """Return an image or a sinogram as it is, and the middle one of a stack."""
    return values if values.ndim == 2 else values[len(values) // 2]
