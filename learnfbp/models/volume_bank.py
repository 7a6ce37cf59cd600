"""A bank that starts from `auto` across the slices, and whose network sees the slices around each."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from learnfbp.estimation import check_finite, slice_variances
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import Mixed
from learnfbp.geometry import Geometry
from learnfbp.models.bank import Bank
from learnfbp.models.mixers import ConvolutionalMixer
from learnfbp.models.stages import AutoAcross, run_around
from learnfbp.operators import check_tensor
from learnfbp.system.checks import InputError, LearnFBPWarning
from learnfbp.system.precision import full_precision

OFFSETS = (0, -1, 1, -2, 2)  # Of the slices that the network sees, in the order of its input.
BANDS_A_SLICE = 2
_ONE_SLICE = "This bank has learned from a volume, so a single slice gets auto. Learn one for it with --slice-by-slice."


def neighbours(number: int, present: range) -> list[int]:
    """Return the slices at `OFFSETS` from one, reflected at the ends of those that are present.

    Example:
        >>> neighbours(1, range(9))
        [1, 0, 2, 1, 3]
    """
    period = max(1, 2 * (len(present) - 1))
    places = [(number - present.start + offset) % period for offset in OFFSETS]
    return [present[min(place, period - place)] for place in places]


class VolumeBank(Bank):
    """A bank for volumes. Its network sees two images of each of five neighbouring slices.

    The first image is that of `auto` across the slices. The second is the FBP under a sharp window, minus the first.

    The last leading dimension of its input is a volume's slices. Untrained, it equals that `auto`.

    Args:
        geometry: The rays and the image.
        hidden: The channels of each layer of the network.
        layers: The number of its convolutional layers.
        interpolation: As for `FBP`.
        pad_edges: As for `FBP`, for an object that is wider than the detector.

    Attributes:
        windows: The sharp window, with shape (1, F).
    """

    across_slices = True
    reach = max(OFFSETS)

    def __init__(
        self, geometry: Geometry, hidden: int, layers: int, interpolation: str = "linear", pad_edges: bool = False
    ) -> None:
        super().__init__(geometry, hidden, layers, interpolation, pad_edges)
        self.windows = nn.Parameter(torch.ones(1, len(self.frequencies)), requires_grad=False)
        self.mixer = ConvolutionalMixer(BANDS_A_SLICE * len(OFFSETS), self.hidden, self.layers, dilated=True)
        self.mixer.mix.data[1:] = 0  # Untrained, only the image of `auto` counts.

    def for_export(self) -> NoReturn:
        raise InputError(
            "This bank measures each scan across its slices, and no target can take that. "
            "Use it in learnfbp, or learn one with --slice-by-slice."
        )

    def stages(self) -> "_Pairs":
        return _Pairs(self)

    @full_precision
    def bands(self, sinogram: Tensor) -> Tensor:
        """Return the network's input: (volumes, slices, views, cells) to (volumes, slices, N, N, 10)."""
        volumes = map(self.stages().all_bands, sinogram)
        return torch.stack([torch.stack([_mixer_input(pairs, number) for number in pairs]) for pairs in volumes])

    @full_precision
    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct (..., slices, views, cells) to (..., slices, N, N). `geometry` gives other views."""
        if (other := self.with_views(geometry)) is not self:
            return other.forward(sinogram)
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        if sinogram.ndim < 3 or sinogram.shape[-3] < 2 or sinogram.numel() == 0:
            warnings.warn(_ONE_SLICE, LearnFBPWarning, stacklevel=1)
            return self.under_auto()(sinogram)
        volumes = torch.stack([self._volume(volume) for volume in sinogram.reshape(-1, *sinogram.shape[-3:])])
        return volumes.reshape(*sinogram.shape[:-3], *volumes.shape[1:])

    def _volume(self, volume: Tensor) -> Tensor:
        check_finite(volume)
        if not (self._checks_each_call and self.trained_on):
            return self.stages().whole(volume)
        gain = float(self._checked_gains(volume[slice_variances(volume).argmax()][None]))
        return self.stages().whole(volume * gain) / gain

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"across_slices": True}


def _mixer_input(pairs: Mapping[int, Tensor], number: int) -> Tensor:
    """Return (N, N, 10): the two images of a slice and of each of its neighbours."""
    run = run_around(pairs, range(number, number + 1), max(OFFSETS))
    return torch.cat([pairs[other].movedim(0, -1) for other in neighbours(number, run)], dim=-1)


class _Pairs(AutoAcross):
    bands, slice_reach = BANDS_A_SLICE, max(OFFSETS)

    def __init__(self, bank: VolumeBank) -> None:
        super().__init__(bank.plan)
        self._bank = bank

    def images_of(self, mixed: Sequence[Mixed], plan: FBPPlan) -> Tensor:
        smooth, window = super().images_of(mixed, plan), self._bank.windows.detach().cpu().double()
        sharp = plan.with_constant(torch.stack([one.unmixed for one in mixed]), window)
        return torch.cat([smooth, sharp[:, None] - smooth], dim=1)

    def combine(self, bands: Mapping[int, Tensor], number: int) -> Tensor:
        if number - 1 not in bands and number + 1 not in bands:
            return bands[number][0]
        return self._bank.mixer.in_parts(_mixer_input(bands, number)[None])[0]
