"""Images, their sinograms and noise, as a LightningDataModule."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from learnfbp.data.noise import Noise
from learnfbp.data.source import SPLITS, Source, sample_seed
from learnfbp.data.variety import Variety
from learnfbp.geometry import MAX_IMAGE_SIZE, Geometry, check_geometry
from learnfbp.operators import Radon, run_jobs
from learnfbp.system.checks import InputError, needs, one_of, require_memory, whole_number

_CACHE_BYTES = 384 * 2**20
_MOST_VOLUMES, _WORK_OF_VOLUMES = 8, 2**25  # The limits of a default batch: volumes, and voxels times views.
_SCALING_SAMPLES, _NOT_OF_AIR = 8, 0.75  # The thickest ray is this quantile over so many samples. Some may be empty.


class Batch(NamedTuple):
    """Ground truth (batch, N, N), and its clean and noisy sinograms (batch, views, cells).

    Volumes have their slices or rows after the batch.

    Attributes:
        image: The true attenuation.
        clean: Its line integrals.
        noisy: The line integrals as a detector would have measured them.
    """

    image: Tensor
    clean: Tensor
    noisy: Tensor


class Examples(NamedTuple):
    """A model's inputs and targets, with the batch first. Most often they are sinograms and their true images."""

    inputs: Tensor
    targets: Tensor


class Varied(NamedTuple):
    """`Examples` with the geometry of their sinograms, for training in which the views vary from batch to batch."""

    inputs: Tensor
    targets: Tensor
    geometry: Geometry


Item = TypeVar("Item", Batch, Examples, Varied)


def as_examples(batch: Batch | Examples) -> Examples:
    """Return the noisy sinograms of a `Batch` with their truth."""
    return batch if isinstance(batch, Examples) else Examples(batch.noisy, batch.image)


def rank_and_world() -> tuple[int, int]:
    """Return this process's number, and the number of processes."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_rank(), torch.distributed.get_world_size()
    return 0, 1


def _with_pixels(geometry: Geometry, size: int) -> Geometry:
    """Return the same rays through the same space, with `size` pixels a side."""
    depth = {"slices": round(geometry.image_shape[0] * size / geometry.image_size)} if geometry.couples_slices else {}
    return geometry.replace(image_size=size, pixel_size=geometry.width / size, **depth)


def _on_grid(samples: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Interpolate the last dimensions of some samples to `shape`."""
    if samples.shape[-len(shape) :] == shape:
        return samples
    items = samples.reshape(-1, 1, *samples.shape[-len(shape) :])
    resized = functional.interpolate(items, shape, mode="trilinear" if len(shape) == 3 else "bilinear")
    return resized.reshape(*samples.shape[: -len(shape)], *shape)


class DataModule(lightning.LightningDataModule):
    """Streams batches of a source, projected and given noise as they are needed.

    Each sample's noise depends only on a seed, the split and the sample's index, so every pass and every method
    sees the same data. Only Adam gets fresh noise in each epoch.

    Args:
        source: The images.
        geometry: The rays.
        noise: The noise. It is not used for a source with measurements of its own.
        batch_size: By default 32, and fewer for large geometries.
        seed: Chooses the order of training, and the noise of the training and validation splits.
        simulation_size: Project from a bilinear upsampling to this many pixels a side, so that the data does not
            come from the very pixels that are reconstructed. LoDoPaB used 1000.
        vary: Ranges for the dose, the faults and the rays of the training split.
        test_seed: Chooses the noise of the test split, so that trainings with any `seed` are scored on the same data.

    Attributes:
        image_shape: The shape of one sample's truth: (N, N), or (slices, N, N) for a cone or a source of volumes.
    """

    def __init__(
        self,
        source: Source,
        geometry: Geometry,
        noise: Noise,
        batch_size: int | None = None,
        seed: int = 0,
        simulation_size: int | None = None,
        vary: Variety | None = None,
        test_seed: int = 0,
    ) -> None:
        super().__init__()
        needs("The data", source, ("count", "images", "geometry", "notes"), "a subclass of learnfbp.data.Source")
        needs(
            "The noise", noise, () if source.geometry else ("to_dict", "thickest"), "a subclass of learnfbp.data.Noise"
        )
        check_geometry(geometry)
        if source.geometry and not source.geometry.matches(geometry):
            raise InputError(f"The data was measured with {source.geometry}. {source.geometry_advice}")
        self.source, self.geometry, self.noise = source, geometry, noise
        self.seed, self.vary = whole_number("seed", seed, least=0, most=2**32 - 1), vary or Variety()
        self.test_seed = whole_number("test_seed", test_seed, least=0, most=2**32 - 1)
        if source.geometry and self.vary != Variety(share=self.vary.share):
            raise InputError("Measured scans have their own dose and views. Leave out `vary`.")
        if self.vary.fan and geometry.kind != "parallel":
            raise InputError("vary.fan turns a parallel beam into fans. Leave it out, or use geometry=square.")
        self.image_shape = geometry.image_shape
        if source.slices and not geometry.couples_slices:
            self.image_shape = (whole_number("data.slices", source.slices, most=MAX_IMAGE_SIZE), *geometry.image_shape)
        if self.has_volumes:
            source.prepare_volumes(*self.image_shape[:2])
        self.batch_size = whole_number("batch_size", self._usual_batch_size() if batch_size is None else batch_size)
        size = geometry.image_size * source.oversampling
        size = size if simulation_size is None else whole_number("simulation_size", simulation_size)
        self._radon = Radon(_with_pixels(geometry, size))
        rows = 1 if geometry.couples_slices else math.prod(self.image_shape[:-2])
        self._sample_bytes = 4 * (math.prod(self.image_shape) + rows * math.prod(geometry.sinogram_shape))
        needed = 12 * self.batch_size * (self._sample_bytes + rows * math.prod(self._radon.geometry.image_shape))
        require_memory(needed, f"A batch of {self.batch_size}", "Lower batch_size, or use a smaller geometry.")
        self._cache: dict[tuple[str, int], tuple[Tensor, Tensor]] = {}
        self._first_draws: dict[tuple[str, int], Tensor] = {}
        self._scale = 1.0
        if not source.geometry and noise.thickest:
            self._scale = noise.thickest / self._thickest()

    def _thickest(self) -> float:
        """Return the largest line integral of the usual sample."""
        split = "train" if self.source.available("train") else "test"
        samples = range(min(_SCALING_SAMPLES, self.source.available(split)))
        thickest = [float(self._radon(self._truths(split, [index])[1]).max()) for index in samples]
        if not max(thickest, default=0) > 0:
            raise InputError("The samples have no positive values, and cannot be scaled to the scan. Check the data.")
        return float(np.quantile(thickest, _NOT_OF_AIR))

    @property
    def has_volumes(self) -> bool:
        """Whether a sample is a volume."""
        return len(self.image_shape) == 3

    @property
    def _work(self) -> int:
        return math.prod(self.image_shape) * self.geometry.views

    def _usual_batch_size(self) -> int:
        if self.has_volumes:
            return max(1, min(_MOST_VOLUMES, _WORK_OF_VOLUMES // self._work))
        return 32 if self._work <= 2**24 else max(1, min(16, 2**29 // self._work))

    @property
    def is_inverse_crime(self) -> bool:
        """Whether the sinograms are projected from the very pixels that are reconstructed."""
        return not self.source.geometry and self._radon.geometry.image_size == self.geometry.image_size

    @property
    def interpolation(self) -> str:
        """The interpolation of the `Radon` that suits this data: `exact` for a 2-D inverse crime, else `linear`."""
        return "exact" if self.is_inverse_crime and not self.geometry.couples_slices else "linear"

    @property
    def quick_count(self) -> int:
        """The samples on which to watch a loss or tune a number: 16 to 256 images, or 4 to 16 volumes, by size."""
        return max(4, min(16, 2**26 // self._work)) if self.has_volumes else min(256, max(16, 2**28 // self._work))

    def in_batches_of(self, batch_size: int) -> "DataModule":
        """Return the same data with another size of the batches."""
        other = copy.copy(self)
        other.batch_size = batch_size
        return other

    def at_angles(self, angles: np.ndarray) -> "DataModule":
        """Return the same data, scanned at other angles."""
        other = copy.copy(self)
        other.geometry, other._radon = (
            self.geometry.replace(angles=angles),
            Radon(self._radon.geometry.replace(angles=angles)),
        )
        other._cache, other._first_draws = {}, {}
        return other

    def before_scanning(self, split: str, indices: Sequence[int]) -> Examples:
        """Return some samples on the simulation's grid, for `scanned_at`, and their truths."""
        truths, fine = self._truths(split, indices)
        return Examples(fine, truths)

    def scanned_at(self, angles: Tensor, images: Tensor, draw: int) -> Tensor:
        """Return the noisy sinograms of images on the simulation's grid, with a gradient to the `angles`."""
        clean = self._radon(images, angles=angles)
        noisy = self._with_noise(clean.detach().cpu(), "train", range(len(images)), draw)
        return noisy.to(clean) + (clean - clean.detach())

    def single_slices(self, batch_size: int) -> "DataModule":
        """Return the same data with images in place of volumes. The geometry must not be a cone."""
        single = self.in_batches_of(batch_size)
        single.image_shape, single._cache, single._first_draws = self.geometry.image_shape, {}, {}
        return single

    def __str__(self) -> str:
        noise = ", ".join(f"{name} {value}" for name, value in self.describe_noise().items()).removeprefix("kind ")
        arc = f"{math.degrees(self.geometry.arc):.4g} degrees"
        return f"{type(self.source).__name__}: {self.geometry}. Arc: {arc}. Noise: {noise}."

    def describe_noise(self) -> dict[str, Any]:
        """Return the noise as plain values."""
        return {"kind": "measured"} if self.source.geometry else self.noise.to_dict()

    def batch(self, split: str, indices: Sequence[int], draw: int = 0) -> Batch:
        """Return some samples of a split. Another `draw` has other noise."""
        image, clean = self._noise_free(split, indices)
        if self.source.geometry:
            return Batch(image, clean, self.source.observations(split, indices))
        keys = [(split, index) for index in indices]
        if draw == 0 and all(key in self._first_draws for key in keys):
            return Batch(image, clean, torch.stack([self._first_draws[key] for key in keys]))
        noisy = self._with_noise(clean, split, indices, draw)
        if draw == 0 and self._fits_twice(split) and self._has_room(len(keys)):
            self._first_draws |= dict(zip(keys, noisy.clone(), strict=True))
        return Batch(image, clean, noisy)

    def _fits_twice(self, split: str) -> bool:
        """Whether the cache can hold a split's clean sinograms and also its first draw of noisy ones."""
        return self.source.worth_caching and 2 * self.source.count(split) * self._sample_bytes <= _CACHE_BYTES

    def _has_room(self, samples: int) -> bool:
        return (len(self._cache) + len(self._first_draws) + samples) * self._sample_bytes <= _CACHE_BYTES

    def _with_noise(self, clean: Tensor, split: str, indices: Sequence[int], draw: int) -> Tensor:
        # A scan's dose is fixed, so each of fewer views gets more.
        share = self.geometry.views / clean.shape[-2] if self.vary.dose else 1.0
        noisy, is_varied = np.empty(clean.shape, np.float32), split == "train" and self.vary.changes_noise
        seed = self.test_seed if split == "test" else self.seed
        seeds = [sample_seed(seed, SPLITS.index(split), index, draw) for index in indices]

        def add_noise(row: int) -> None:
            if is_varied:
                dose, blur = self.vary.dose_and_blur(seeds[row])
                faulty = self.vary.with_faults(clean[row], seeds[row])
                noisy[row] = self.noise.varied(faulty, seeds[row], dose * share, blur).numpy()
            else:
                noisy[row] = self.noise(clean[row], seeds[row]).numpy()

        run_jobs(add_noise, range(len(indices)))
        return torch.from_numpy(noisy)

    def truths(self, split: str, indices: Sequence[int]) -> Tensor:
        """Return the images of `batch`, without projecting them."""
        return self._truths(split, indices)[0]

    def example_batch(self, split: str, indices: Sequence[int], draw: int = 0) -> Examples:
        """Return the noisy sinograms and the truths of `batch`. Measured data then needs no projection."""
        if self.source.geometry:
            return Examples(self.source.observations(split, indices), self.truths(split, indices))
        return as_examples(self.batch(split, indices, draw))

    def varied_batch(self, split: str, indices: Sequence[int], draw: int = 0, facing: float | None = None) -> Varied:
        """Return `example_batch` with views that are drawn from `vary`. `facing` fixes the middle of their arc."""
        if not (self.vary.changes_views or self.vary.turns):
            return Varied(*self.example_batch(split, indices, draw), self.geometry)
        seed, slices = sample_seed(self.seed, draw, *indices), self.image_shape[0] if self.has_volumes else 0
        geometry = self.vary.geometry_like(self.geometry, seed, slices)
        geometry = geometry if facing is None else geometry.turned(facing - geometry.middle_angle)
        truths, fine = (self.vary.turned(one, seed) for one in self._truths(split, indices))
        rays = _with_pixels(geometry, fine.shape[-1])
        clean = Radon(rays)(_on_grid(fine, rays.image_shape))
        return Varied(self._with_noise(clean, split, indices, draw), truths, geometry)

    def batches(self, split: str, limit: int | None = None) -> "Batches[Batch]":
        """Return this process's share of a split, or of its first `limit` samples, in order."""
        return Batches(self, self.batch, split, limit)

    def examples(self, split: str, limit: int | None = None) -> "Batches[Examples]":
        """Return the samples of `batches` as `Examples`, for passes that need no clean sinograms."""
        return Batches(self, self.example_batch, split, limit)

    def shuffled_examples(self) -> "Batches[Any]":
        """Return the samples of `train_dataloader` as `Examples`, or as `Varied` if the views vary."""
        load: Any = self.varied_batch if self.vary.changes_views or self.vary.turns else self.example_batch
        return _ShuffledBatches(self, load, "train")

    def train_dataloader(self) -> "Batches[Batch]":
        """Return the training batches, in a new order for each epoch."""
        return _ShuffledBatches(self, self.batch, "train")

    def val_dataloader(self) -> "Batches[Batch]":
        """Return the validation batches."""
        return self.batches("validation")

    def test_dataloader(self) -> "Batches[Batch]":
        """Return the test batches."""
        return self.batches("test")

    def _truths(self, split: str, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the truths, and the truths on the simulation's grid, from which the sinograms are projected."""
        source, size = self.source, self.geometry.image_size * self.source.oversampling
        if self.has_volumes:
            given = source.volumes(split, indices, self.image_shape[0], size)
        else:
            given = source.images(split, indices, size)
        if tuple(given.shape) != (wanted := (len(indices), *self.image_shape[:-2], size, size)):
            raise InputError(f"{type(source).__name__} returned the shape {tuple(given.shape)}, and not {wanted}.")
        given = given * self._scale
        truths = functional.avg_pool2d(given, source.oversampling) if source.oversampling > 1 else given
        return truths, _on_grid(given, self._radon.geometry.image_shape)

    def _noise_free(self, split: str, indices: Sequence[int]) -> tuple[Tensor, Tensor]:
        missing = [index for index in indices if (split, index) not in self._cache]
        fresh = {}
        if missing:
            images, fine = self._truths(split, missing)
            sinograms = self._radon(fine)
            if not self.source.worth_caching:
                return images, sinograms
            fresh = {(split, index): pair for index, *pair in zip(missing, images, sinograms, strict=True)}
            if self._has_room(len(fresh)):
                self._cache |= {key: (image, sinogram) for key, (image, sinogram) in fresh.items()}
        pairs = [fresh.get((split, index)) or self._cache[split, index] for index in indices]
        return torch.stack([pair[0] for pair in pairs]), torch.stack([pair[1] for pair in pairs])


class Batches(Generic[Item]):
    """A pass over a split that can be repeated. Processes take whole batches in turn, so no sample counts twice."""

    def __init__(self, data: DataModule, load: Callable[..., Item], split: str, limit: int | None = None) -> None:
        count = data.source.count(one_of("split", split, SPLITS))
        self._data, self._split, self._count = data, split, min(count, limit or count)
        self._load: Callable[..., Item] = load

    def _starts(self) -> range:
        rank, world = rank_and_world()
        return range(0, self._count, self._data.batch_size)[rank::world]

    def __len__(self) -> int:
        return len(self._starts())

    def indices(self) -> Iterator[range]:
        """Yield the numbers of the samples in each batch."""
        return (range(start, min(start + self._data.batch_size, self._count)) for start in self._starts())

    def __iter__(self) -> Iterator[Item]:
        return (self._load(self._split, indices) for indices in self.indices())


class _ShuffledBatches(Batches[Item]):
    """An epoch of training. All batches are full and all processes get as many, so a few samples may repeat."""

    _done = 0

    def state_dict(self) -> dict[str, int]:
        """Return the place in the epoch, so that Lightning can resume in the middle of one."""
        return {"done": self._done}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self._done = state["done"]

    def __len__(self) -> int:
        return math.ceil(self._count / (self._data.batch_size * rank_and_world()[1]))

    def __iter__(self) -> Iterator[Item]:
        data, (rank, world) = self._data, rank_and_world()
        epoch = data.trainer.current_epoch if data.trainer else 0
        order = np.random.default_rng((data.seed, epoch)).permutation(self._count)
        size = min(data.batch_size, self._count)
        for indices in np.resize(order, (len(self), world, size))[self._done :, rank]:
            self._done = (self._done + 1) % len(self)
            yield self._load(self._split, indices.tolist(), draw=epoch)
