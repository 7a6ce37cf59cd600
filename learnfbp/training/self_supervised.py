"""Train a bank on noisy sinograms alone, and fall back on `auto` unless the bank is measurably better."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.checks import InputError, whole_number
from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS, ScanPower, check_finite, noise_model, scan_power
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
    Recorrupted,
    RecorruptedPatches,
    band_windows,
    cached_share,
    recorrupted,
    target_window,
)
from learnfbp.training.settings import TrainerSettings

STEPS, LAYERS, HIDDEN, RATE = 1800, 5, 16, 5e-3
_WORK = 2**25  # Pixels that are reconstructed, over all slices and draws. It bounds the time for any scan.
_MOST_SLICES, _MOST_DRAWS = 32, 6
_EMPTY = 0.05  # A slice with this share of the richest one's variance is air, and teaches nothing.
_FEWEST_PIXELS = 64**2  # In all slices together. A network would learn fewer by heart.
_LEAST_NOISE = 1e-3  # Noise below this share of the image's own spread is not worth removing.
_LEAST_GAIN = 0.05  # The bank must remove this share of the noise's power in `auto`'s image.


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


def _chosen(sinograms: Tensor, size: int) -> Tensor:
    spreads = sinograms[:, :: max(1, sinograms.shape[1] // 16)].double().var(dim=(1, 2))
    rich = torch.nonzero(spreads >= _EMPTY * spreads.max())[:, 0]
    count = min(len(rich), slices_to_use(size))
    return sinograms[rich[((torch.arange(count) + 0.5) * len(rich) / count).long()]]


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


@torch.no_grad()
def _gain(bank: FilterBank, images: list[Recorrupted]) -> float:
    """Return how much less error the bank has than `auto`, over the noise's power in `auto`'s image.

    Both get a draw of noise that training has not seen. The targets' own noise adds the same to both errors.
    """
    less, noise = 0.0, 0.0
    for one in images:
        values = one.scan + torch.cat([one.noises, -one.noises])
        ours, autos = bank.mixer.in_parts(values[..., :-1]), values[..., 0]
        less += float(((autos - values[..., -1]).double().square() - (ours - values[..., -1]).double().square()).mean())
        noise += float(one.noises[..., 0].double().square().mean()) * (1 + ADDED**-2)
    return less / noise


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
    sinograms = _chosen(sinograms, geometry.image_size)
    scans = [scan_power(sinogram, geometry) for sinogram in sinograms]
    if reason := _why_not(scans, geometry):
        return instead(reason)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        bank = FilterBank(geometry, BANDS, recipe.hidden, plan.interpolation, recipe.layers, plan.pad_edges, True)
    auto = torch.stack([auto_window(scan, plan) for scan in scans]).mean(0)
    target = target_window(auto, bank, float(np.median([scan.depth for scan in scans])) * geometry.axis_spacing)
    bank.windows.data.copy_(band_windows(auto, target))

    # One draw for each slice is kept for the verdict.
    draws = min(_MOST_DRAWS, max(2, _WORK // (len(scans) * geometry.image_size**2) - 1), 2 + math.ceil(24 / len(scans)))
    generator, share, images = (
        torch.Generator().manual_seed(seed),
        cached_share(len(scans), geometry.image_size, draws),
        [],
    )
    for sinogram, scan in track(list(zip(sinograms, scans, strict=True)), "Adding noise"):
        images += recorrupted(
            bank, target, sinogram, noise_model(sinogram, geometry.angles, scan), draws, share, generator
        )
    unseen = [one._replace(noises=one.noises[:1].clone()) for one in images[:: math.ceil(len(images) / 16)]]
    noise, spread = (sum(float(part[..., 0].std()) for part in parts) for parts in zip(*unseen, strict=True))
    if noise / ADDED <= _LEAST_NOISE * spread:
        return instead("there is hardly any noise")

    mixer = bank.mixer
    patches.start_linear(mixer, _moments(images))
    for index, (scan_part, noises) in enumerate(images):
        centre = patches.packed(mixer, scan_part[..., :-1], scan_part[..., -1])
        added = scan_part + noises[1:]
        images[index] = Recorrupted(centre, patches.packed(mixer, added[..., :-1], added[..., -1]) - centre)
    scale = float(mixer.scale)
    one_stage = Stage(
        "bank-from-noise", [(recipe.rate, [*mixer.network.parameters()])], recipe.steps, loss=recipe.loss, warm_up=0.03
    )
    batches = RecorruptedPatches(images, scale, recipe.steps, seed)
    history = train(patches.Correction(mixer), one_stage, batches, trainer, scale**2)
    if _gain(bank, unseen) < _LEAST_GAIN:
        return instead("the bank removed no more noise than auto does")

    bank.trained_on = {
        name: [float(values.min()), float(values.max())] for name, values in bank.describe(sinograms).items()
    }
    bank.method, bank.noise = "learn", {"level": float(np.median([scan.noise_level for scan in scans]))}
    note = f"Learned a bank of {BANDS} filters from {len(scans)} slice{'s' * (len(scans) > 1)} of the scan."
    return Learned(bank.requires_grad_(False).eval(), note, history)


def learn_bank(
    sinograms: Tensor,
    geometry: Geometry,
    *,
    interpolation: str = "linear",
    pad_edges: bool = False,
    seed: int = 0,
) -> Learned:
    """Train a `FilterBank` on noisy sinograms (..., views, cells) alone, in under a minute for any number and size.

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
