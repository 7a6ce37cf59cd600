"""A bank that starts from `auto` across the slices, and whose network sees the slices around each."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from learnfbp.checks import LearnFBPWarning
from learnfbp.estimation import check_finite, slice_variances
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import Mixed, QuietAuto, analyse, mix_slices, stacked
from learnfbp.geometry import Geometry
from learnfbp.models.bank import FilterBank
from learnfbp.models.fbp import FBP
from learnfbp.models.mixers import ConvolutionalMixer
from learnfbp.operators import check_tensor
from learnfbp.precision import full_precision

OFFSETS = (0, -1, 1, -2, 2)  # Of the slices that the network sees, in the order of its input.
BANDS_A_SLICE = 2


def neighbours(number: int, present: range) -> list[int]:
    """Return the slices at `OFFSETS` from one, reflected at the ends of those that are present.

    Example:
        >>> neighbours(1, range(9))
        [1, 0, 2, 1, 3]
    """
    period = max(1, 2 * (len(present) - 1))
    places = [(number - present.start + offset) % period for offset in OFFSETS]
    return [present[min(place, period - place)] for place in places]


class VolumeBank(FilterBank):
    """Two images of each slice go into the network: that of `auto` across the slices, and what a sharp window adds.

    The last leading dimension of its input is a volume's slices. Untrained, it equals that `auto`.

    Attributes:
        windows: The sharp window, with shape (1, F).
    """

    across_slices = True
    reach = max(OFFSETS)

    def __init__(
        self, geometry: Geometry, hidden: int, layers: int, interpolation: str = "linear", pad_edges: bool = False
    ) -> None:
        super().__init__(geometry, BANDS_A_SLICE, hidden, interpolation, layers, pad_edges, dilated=True)
        self.windows = nn.Parameter(torch.ones(1, len(self.frequencies)), requires_grad=False)
        self.mixer = ConvolutionalMixer(BANDS_A_SLICE * len(OFFSETS), hidden, layers, dilated=True)
        self.mixer.mix.data[1:] = 0

    def pairs(self, mixed: Sequence[Mixed], plan: FBPPlan) -> Tensor:
        """Return (slices, N, N, 2): the two images of some slices."""
        smooth = plan.with_constant(*stacked(mixed))
        sharp = plan.with_constant(torch.stack([one.unmixed for one in mixed]), self.windows.detach().cpu().double())
        return torch.stack([smooth, sharp - smooth], dim=-1)

    def combined(self, pairs: Mapping[int, Tensor], number: int) -> Tensor:
        """Return one slice. `pairs` has its own and those of its neighbours, as far as the volume has any."""
        first = last = number
        while first - 1 in pairs and first > number - self.reach:
            first -= 1
        while last + 1 in pairs and last < number + self.reach:
            last += 1
        if first == last:
            return pairs[number][..., 0]
        seen = [pairs[other] for other in neighbours(number, range(first, last + 1))]
        return self.mixer.in_parts(torch.cat(seen, dim=-1)[None])[0]

    @full_precision
    def forward(self, sinogram: Tensor) -> Tensor:
        """Reconstruct (..., slices, views, cells) to (..., slices, N, N)."""
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        if sinogram.ndim < 3 or sinogram.shape[-3] < 2 or sinogram.numel() == 0:
            _warn_about_one_slice()
            return FBP(self.geometry, QuietAuto(), **self.plan.options)(sinogram)
        volumes = torch.stack([self._volume(volume) for volume in sinogram.reshape(-1, *sinogram.shape[-3:])])
        return volumes.reshape(*sinogram.shape[:-3], *volumes.shape[1:])

    def _volume(self, volume: Tensor) -> Tensor:
        check_finite(volume)
        if self.warns:
            self.warn_if_unlike_training(volume[slice_variances(volume).argmax()])
        slices = {number: analyse(sinogram, self.geometry) for number, sinogram in enumerate(volume)}
        pairs = dict(enumerate(self.pairs(mix_slices(slices, range(len(slices)), self.plan), self.plan)))
        return torch.stack([self.combined(pairs, number) for number in pairs])

    def _contents(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        options, arrays = super()._contents()
        del options["filters"], options["dilated"]
        return options | {"across_slices": True}, arrays


def _warn_about_one_slice() -> None:
    """Say that a bank for volumes has nothing to work on."""
    warnings.warn(
        "This bank has learned from a volume, so a single slice gets auto. Learn one for it with --slice-by-slice.",
        LearnFBPWarning,
        stacklevel=2,
    )
