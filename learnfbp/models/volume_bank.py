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
from learnfbp.models.bank import FilterBank
from learnfbp.models.mixers import ConvolutionalMixer, Mixer
from learnfbp.models.stages import AutoAcross, run_around
from learnfbp.operators import check_tensor
from learnfbp.operators.precision import full_precision
from learnfbp.system.checks import InputError, LearnFBPWarning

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
        super().__init__(geometry, BANDS_A_SLICE * len(OFFSETS), hidden, interpolation, layers, pad_edges, dilated=True)

    def _untrained(self, bands: int) -> tuple[nn.Parameter, Mixer]:
        mixer = ConvolutionalMixer(bands, self.hidden, self.layers, dilated=True)
        mixer.mix.data[1:] = 0
        return nn.Parameter(torch.ones(1, len(self.frequencies)), requires_grad=False), mixer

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
        return torch.stack([torch.stack([_seen(pairs, number) for number in pairs]) for pairs in volumes])

    @full_precision
    def forward(self, sinogram: Tensor, geometry: Geometry | None = None) -> Tensor:
        """Reconstruct (..., slices, views, cells) to (..., slices, N, N). `geometry` gives other views."""
        if (other := self.with_views(geometry)) is not self:
            return other.forward(sinogram)
        check_tensor(sinogram, self.geometry.sinogram_shape, "sinogram")
        if sinogram.ndim < 3 or sinogram.shape[-3] < 2 or sinogram.numel() == 0:
            _warn_about_one_slice()
            return self.under_auto()(sinogram)
        volumes = torch.stack([self._volume(volume) for volume in sinogram.reshape(-1, *sinogram.shape[-3:])])
        return volumes.reshape(*sinogram.shape[:-3], *volumes.shape[1:])

    def _volume(self, volume: Tensor) -> Tensor:
        check_finite(volume)
        if not (self._judges_each_call and self.trained_on):
            return self.stages().whole(volume)
        gain = float(self._judge(volume[slice_variances(volume).argmax()][None]))
        return self.stages().whole(volume * gain) / gain

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        del options["filters"], options["dilated"]
        return options | {"across_slices": True}


def _seen(pairs: Mapping[int, Tensor], number: int) -> Tensor:
    """Return (N, N, 10): the images of a slice and its neighbours."""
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
        return self._bank.mixer.in_parts(_seen(bands, number)[None])[0]


def _warn_about_one_slice() -> None:
    """Say that a bank for volumes has nothing to work on."""
    warnings.warn(
        "This bank has learned from a volume, so a single slice gets auto. Learn one for it with --slice-by-slice.",
        LearnFBPWarning,
        stacklevel=2,
    )
