"""Train a bank on noisy sinograms alone, and fall back on `auto` unless the bank is measurably better."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError, whole_number
from learnfbp.estimation import (
    LEAST_CELLS,
    LEAST_VIEWS,
    ScanPower,
    check_finite,
    noise_model,
    scan_power,
    slice_variances,
)
from learnfbp.filters import auto_window
from learnfbp.geometry import Geometry
from learnfbp.models import FBP, FilterBank, Reconstructor
from learnfbp.operators import check_tensor
from learnfbp.progress import track
from learnfbp.training import patches
from learnfbp.training.adam import Stage, train
from learnfbp.training.monitor import History
from learnfbp.training.recorruption import (
    ADDED,
    BANDS,
    MaskedCorrection,
    Recorrupted,
    RecorruptedPatches,
    band_windows,
    cached_share,
    packed_with_draws,
    recorrupted,
    target_window,
)
from learnfbp.training.settings import TrainerSettings
from learnfbp.training.verdict import beats_auto

STEPS, LAYERS, HIDDEN, RATE = 1800, 5, 16, 5e-3
_WORK = 2**25  # Pixels that are reconstructed, over all slices and draws. It bounds the time for any scan.
_MOST_SLICES, _MOST_DRAWS = 32, 6
_ENOUGH_DRAWS = 24  # Over all slices.
_JUDGED = 16  # The most images on which the bank is compared with `auto`.
_EMPTY = 0.05  # A slice with this share of the richest one's variance counts as air.
_FEWEST_PIXELS = 64**2  # In all slices together. A network would learn fewer by heart.
_LEAST_NOISE = 1e-3  # Noise below this share of the image's own spread is not worth removing.
_PIXELS_A_STEP = 80  # Fewer pixels get fewer steps, or the network would learn their noise by heart.


class Learned(NamedTuple):
    """The model, a sentence that says what it is, and the loss curve if a bank was trained."""

    model: Reconstructor
    note: str
    history: History | None = None


class Recipe(NamedTuple):
    """The size of the network, and how it is trained."""

    steps: int = STEPS
    layers: int = LAYERS
    hidden: int = HIDDEN
    rate: float = RATE
    loss: str = "mse"


def slices_to_use(size: int) -> int:
    """Return how many slices with `size` pixels a side there is time for."""
    return min(_MOST_SLICES, max(1, _WORK // (2 * size**2)))


def _chosen(sinograms: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return slices that show the object, and the emptiest one if it does not, so that the network knows air too."""
    spreads = slice_variances(sinograms)
    rich = torch.nonzero(spreads >= _EMPTY * spreads.max())[:, 0]
    count = min(len(rich), slices_to_use(size))
    air = sinograms[spreads.argmin(keepdim=True, dim=0)][: int(len(rich) < len(sinograms))]
    return sinograms[rich[((torch.arange(count) + 0.5) * len(rich) / count).long()]], air


def _why_not(scans: list[ScanPower], geometry: Geometry) -> str | None:
    if len(scans) * geometry.image_size**2 < _FEWEST_PIXELS:
        return "the image is too small to learn from"
    if np.mean([scan.is_consistent for scan in scans]) < 0.5:
        return "the views are inconsistent, so the noise cannot be told from the signal"
    if np.median([scan.noise_shows for scan in scans]) < 0.5:
        return "there is too little noise to tell it from the signal"
    return None


def _moments(images: list[Recorrupted]) -> Tensor:
    """Return the moments of the recorrupted images, averaged over both signs of each draw."""
    products = [
        patches.moments(values[..., :-1], values[..., -1]) / len(values)
        for one in images
        for values in (one.scan + one.noises, one.scan - one.noises)
    ]
    return torch.stack(products).mean(0)


def learn(
    sinograms: Tensor, fallback: FBP, seed: int, recipe: Recipe | None = None, trainer: TrainerSettings | None = None
) -> Learned:
    """Train on (slices, views, cells). `fallback` is `auto`, and gives the geometry and the interpolation."""
    recipe, trainer = recipe or Recipe(), trainer or TrainerSettings()
    geometry, plan = fallback.geometry, fallback.plan

    def instead(reason: str) -> Learned:
        return Learned(fallback, f"Nothing was learned, since {reason}. The filter is auto.")

    if geometry.views < LEAST_VIEWS or geometry.detectors < LEAST_CELLS:
        return instead("there are too few views or cells to tell the noise from the signal")
    sinograms, air = _chosen(sinograms, geometry.image_size)
    scans = [scan_power(sinogram, geometry)._replace(spectra=torch.empty(0)) for sinogram in sinograms]
    if reason := _why_not(scans, geometry):
        return instead(reason)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        bank = FilterBank(geometry, BANDS, recipe.hidden, plan.interpolation, recipe.layers, plan.pad_edges, True)
    auto = torch.stack([auto_window(scan, plan) for scan in scans]).mean(0)
    target = target_window(auto, bank, float(np.median([scan.depth for scan in scans])) * geometry.axis_spacing)
    bank.windows.data.copy_(band_windows(auto, target))

    # One draw for each slice is kept for the verdict.
    affordable = max(2, _WORK // (len(scans) * geometry.image_size**2) - 1)
    draws = min(_MOST_DRAWS, affordable, 2 + math.ceil(_ENOUGH_DRAWS / len(scans)))
    generator, share = torch.Generator().manual_seed(seed), cached_share(len(scans), geometry.image_size, draws)

    def parts_of(sinogram: Tensor, scan: ScanPower) -> list[Recorrupted]:
        return recorrupted(
            bank, target, sinogram, noise_model(sinogram, geometry.angles, scan), draws, share, generator
        )

    pairs = track(list(zip(sinograms, scans, strict=True)), "Adding noise")
    images = [part for pair in pairs for part in parts_of(*pair)]
    unseen = [one._replace(noises=one.noises[:1].clone()) for one in images[:: math.ceil(len(images) / _JUDGED)]]
    images += [part for sinogram in air for part in parts_of(sinogram, scan_power(sinogram, geometry))]
    noise, spread = (sum(float(part[..., 0].std()) for part in parts) for parts in zip(*unseen, strict=True))
    if noise / ADDED <= _LEAST_NOISE * spread:
        return instead("there is hardly any noise")

    mixer = bank.mixer
    patches.start_linear(mixer, _moments(images))
    steps = min(recipe.steps, sum(len(one.scan) ** 2 for one in images) // _PIXELS_A_STEP)
    rates = [(recipe.rate, [*mixer.network.parameters()])]
    stage, scale = Stage("bank-from-noise", rates, steps, loss=recipe.loss, warm_up=0.03), float(mixer.scale)
    batches = RecorruptedPatches(
        [packed_with_draws(mixer, images.pop()) for _ in range(len(images))], scale, steps, seed
    )
    history = train(MaskedCorrection(mixer), stage, batches, trainer, scale**2)
    if not beats_auto(bank, unseen):
        return instead("the bank was not clearly better than auto")

    bank.trained_on = {
        name: [float(values.min()), float(values.max())] for name, values in bank.describe(sinograms).items()
    }
    bank.method, bank.noise = "learn", {"level": float(np.median([scan.noise_level for scan in scans]))}
    slices = f"{len(scans)} slices" if len(scans) > 1 else "1 slice"
    note = f"Learned a bank of {BANDS} filters from {slices} of the scan."
    return Learned(bank.requires_grad_(False).eval(), note, history)


def learn_bank(
    sinograms: Tensor,
    geometry: Geometry,
    *,
    interpolation: str = "linear",
    pad_edges: bool = False,
    seed: int = 0,
) -> Learned:
    """Train a `FilterBank` on noisy sinograms (..., views, cells) alone, in a bounded number of steps.

    Args:
        sinograms: Line integrals, with their corrections made. Some of them are used, spread over all.
        geometry: The rays.
        interpolation: As for `FBP`.
        pad_edges: As for `FBP`.
        seed: The same seed gives the same bank.

    Returns:
        `model`, which is an `FBP` with the filter `auto` if there is nothing to learn, and a `note` that says which.
    """
    fallback = FBP(geometry, "auto", interpolation, pad_edges=pad_edges)
    sinograms = sinograms.float() if isinstance(sinograms, Tensor) and sinograms.is_floating_point() else sinograms
    check_tensor(sinograms, geometry.sinogram_shape, "sinogram")
    if sinograms.numel() == 0:
        raise InputError("There are no sinograms to learn from. Pass at least one.")
    check_finite(sinograms)
    scans = sinograms.detach().cpu().reshape(-1, *geometry.sinogram_shape)
    return learn(scans, fallback, whole_number("seed", seed, 0, 2**32 - 1))
