"""The training set of a bank that learns from a noisy scan: the band images of pairs with added noise."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from learnfbp.data import Examples
from learnfbp.filters import clean_window
from learnfbp.models import FilterBank, Mixer
from learnfbp.training import patches
from learnfbp.validation import AddedNoise, held_out

BANDS = 4
_UPPER_FROM = 0.6  # The upper band reaches full weight at this share of the frequency at which `auto` is 0.5.
_ANY_PATCHES = 2  # So many patches of a batch are taken whatever their variance.
_BLOCK = 192  # The side of the parts that are kept of a large image.
_CACHED_VALUES = 2**26
_WORK = 2**25  # Pixels that are reconstructed, over all slices and draws. It bounds the time for any scan.
_MOST_SLICES, _MOST_DRAWS = 32, 6
_ENOUGH_DRAWS = 24  # Over all slices.
AIR_VARIANCE = 0.05  # A slice with less than this share of the greatest variance counts as air.


class BandImages(NamedTuple):
    """One image, or a part of one: the bands and then the target, along the last axis.

    Attributes:
        scan: The images of the scan itself, (rows, columns, bands + 1).
        noises: The images of some draws of noise, scaled as they are added, (draws, rows, columns, bands + 1).
    """

    scan: Tensor
    noises: Tensor


class Budget(NamedTuple):
    """The draws of noise for each slice, and the share of its pixels that fits in the cache."""

    draws: int
    share: float


def slices_to_use(size: int) -> int:
    """Return how many slices with `size` pixels a side fit in the limit on the work."""
    return min(_MOST_SLICES, max(1, _WORK // (2 * size**2)))


def budget(slices: int, size: int, bands: int) -> Budget:
    """Divide the limits on the work and the cache among the slices. One draw of each slice is kept for validation."""
    affordable = max(2, _WORK // (slices * size**2) - 1)
    draws = min(_MOST_DRAWS, affordable, 2 + math.ceil(_ENOUGH_DRAWS / slices))
    return Budget(draws, _CACHED_VALUES / (slices * size**2 * (draws + 1) * (bands + 1)))


def band_windows(auto: Tensor, target: Tensor) -> Tensor:
    """Return the windows (BANDS, frequencies) of the bands, from the windows A of `auto` and T of the target.

    They are A, the upper octave of A, the roll-off 4 k (1 - k) T with k = A / T, and the remainder T - A.
    """
    kept = (auto / target.clamp(min=1e-6)).clamp(0, 1)
    # An image's noise lies mostly around the frequency at which `auto` has fallen to a half.
    edge = max(2, int((auto > 0.5).sum()))
    upper = torch.sin(math.pi / 2 * (torch.arange(len(auto)) / (_UPPER_FROM * edge)).clamp(max=1)) ** 2
    return torch.stack([auto, auto * upper, 4 * kept * (1 - kept) * target, target - auto])


def target_window(auto: Tensor, bank: FilterBank, depth: float) -> Tensor:
    """Return the sharpest window that still keeps the streaks of too few views out of the target."""
    return torch.maximum(auto, clean_window(bank.plan, depth))


@torch.no_grad()
def recorrupted(
    bank: FilterBank,
    target: Tensor,
    sinogram: Tensor,
    noise: AddedNoise,
    allowed: Budget,
    generator: torch.Generator,
) -> list[BandImages]:
    """Reconstruct one scan and some draws of noise. Of a large image, keep some parts."""
    draws, share = allowed
    windows = torch.cat([bank.windows, target[None].float()])
    factors = noise.factors_for(BANDS)

    def images(views: Tensor) -> Tensor:
        return bank.plan.plane.under_each(views, windows).movedim(0, -1)

    whole = BandImages(images(sinogram), torch.stack([images(noise.draw()[0]) * factors for _ in range(draws)]))
    return [
        BandImages(whole.scan[down, across].clone(), whole.noises[:, down, across].clone())
        for down, across in kept_parts(len(whole.scan), share, generator)
    ]


def kept_parts(size: int, share: float, generator: torch.Generator) -> list[tuple[slice, slice]]:
    """Return the rows and columns of random parts, which make up `share` of a large image."""
    if share >= 1 or size < 2 * _BLOCK:
        return [(slice(None), slice(None))]
    corners = (torch.rand(math.ceil(share * (size / _BLOCK) ** 2), 2, generator=generator) * (size - _BLOCK)).long()
    return [(slice(top, top + _BLOCK), slice(left, left + _BLOCK)) for top, left in corners.tolist()]


def packed_with_draws(mixer: Mixer, image: BandImages) -> Tensor:
    """Return (rows, columns, draws, bands + 2): the packed scan, and then the change by each draw but the first.

    The first draw is kept for validation. The last axis has the network's input, the training mask, and the target.
    """
    values = torch.cat([image.scan[None], image.scan + image.noises[1:]])
    values = patches.packed(mixer, values[..., :-1], values[..., -1])
    is_used = (~held_out(len(image.scan)))[..., None].expand(*values.shape[:-1], 1).half()
    values = torch.cat([values[..., :-1], is_used, values[..., -1:] * is_used], -1)
    values[1:] -= values[:1].clone()
    return values.movedim(0, 2).contiguous()


class MaskedResidual(patches.ResidualNetwork):
    """A `ResidualNetwork` whose output is zero in the held-out pixels, as the target is."""

    def forward(self, inputs: Tensor) -> Tensor:
        return super().forward(inputs[..., :-1]) * inputs[..., -1]


class RecorruptedPatches(patches.Patches):
    """Random patches, each with a random blend of the draws of noise, which is a new draw of the same variance.

    Attributes:
        slice_flip: The matrix on the channels that reverses the order of the slices. Half of the patches get it.
    """

    candidates = 3 * patches.PATCHES_A_STEP
    slice_flip: Tensor | None = None

    def __iter__(self) -> Iterator[Examples]:
        self._generator = torch.Generator().manual_seed(self._seed + self._done)
        return super().__iter__()

    def blend(self, batch: Tensor) -> Tensor:
        """Map (patches, rows, columns, 1 + draws, channels) to (patches, rows, columns, channels)."""
        # Air teaches little, so all patches but the first few are the candidates of most variance.
        spreads = batch[..., 0, -3].var(dim=(1, 2))  # Whitening puts the first principal component last.
        spreads[:_ANY_PATCHES] = math.inf
        batch = batch[spreads.topk(patches.PATCHES_A_STEP).indices].float()
        weights = torch.nn.functional.normalize(torch.randn(len(batch), batch.shape[3] - 1, generator=self._generator))
        batch = batch[..., 0, :] + (batch[..., 1:, :] * weights.to(batch)[:, None, None, :, None]).sum(3)
        if self.slice_flip is not None:
            batch[::2] = batch[::2] @ self.slice_flip.to(batch)
        return batch
