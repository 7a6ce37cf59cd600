"""Train a bank on noisy sinograms alone, and fall back on `auto` unless the bank is measurably better."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from learnfbp.devices import seeded
from learnfbp.estimation import (
    LEAST_CELLS,
    LEAST_VIEWS,
    ScanPower,
    check_finite,
    noise_model,
    scan_power,
    slice_variances,
)
from learnfbp.fbp_plans import FBPPlan
from learnfbp.filters import auto_window, clean_window
from learnfbp.geometry import Geometry
from learnfbp.models import FBP, LEARN, OFFSETS, Bank, FilterBank, Reconstructor, VolumeBank
from learnfbp.operators import check_tensor
from learnfbp.system.checks import InputError, real_number, whole_number
from learnfbp.system.progress import track
from learnfbp.training import patches
from learnfbp.training.adam import Stage, train
from learnfbp.training.monitor import History
from learnfbp.training.recorruption import (
    AIR_VARIANCE,
    BANDS,
    BandImages,
    MaskedResidual,
    RecorruptedPatches,
    band_windows,
    budget,
    packed_with_draws,
    recorrupted,
    slices_to_use,
    target_window,
)
from learnfbp.training.settings import FitSettings, TrainerSettings
from learnfbp.training.volume_examples import VolumeReader, chosen_runs, flipped_channel_order, recorrupted_run
from learnfbp.validation import ADDED, AddedNoise, held_out_errors, is_clear_gain

STEPS, LAYERS, HIDDEN, RATE = 1800, 5, 16, 5e-3
_JUDGED = 16  # The most images on which the bank is compared with `auto`.
_FEWEST_PIXELS = 64**2  # In all slices together. A network would overfit to fewer.
_LEAST_NOISE = 1e-3  # Noise below this share of the image's standard deviation is not worth removing.
_PIXELS_A_STEP = 80  # Fewer pixels get fewer steps, or the network would overfit to their noise.


class Learned(NamedTuple):
    """The model, a sentence that says what it is, and the loss curve if a bank was trained."""

    model: Reconstructor
    note: str
    history: History | None = None


class BankSettings(NamedTuple):
    """The size of the network, and how it is trained."""

    steps: int = STEPS
    layers: int = LAYERS
    hidden: int = HIDDEN
    rate: float = RATE
    fit: FitSettings = FitSettings()


def _chosen(sinograms: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return some slices that show the object, and the slice of least variance if that is air."""
    spreads = slice_variances(sinograms)
    with_object = torch.nonzero(spreads >= AIR_VARIANCE * spreads.max())[:, 0]
    count = min(len(with_object), slices_to_use(size))
    air = sinograms[spreads.argmin(keepdim=True, dim=0)][: int(len(with_object) < len(sinograms))]
    return sinograms[with_object[((torch.arange(count) + 0.5) * len(with_object) / count).long()]], air


def _why_not(scans: list[ScanPower], pixels: int) -> str | None:
    if pixels < _FEWEST_PIXELS:
        return "the image is too small to learn from"
    if np.mean([scan.is_consistent for scan in scans]) < 0.5:
        return "the views are inconsistent, so the noise cannot be told from the signal"
    if np.median([scan.noise_shows for scan in scans]) < 0.5:
        return "there is too little noise to tell it from the signal"
    return None


def _moments(images: list[BandImages]) -> Tensor:
    """Return the moments of the recorrupted images, averaged over both signs of each draw."""
    products = [
        patches.moments(values[..., :-1], values[..., -1]) / len(values)
        for one in images
        for values in (one.scan + one.noises, one.scan - one.noises)
    ]
    return torch.stack(products).mean(0)


class _TrainingSet(NamedTuple):
    """An untrained bank, its examples of the object and of air, and the number of slices that they come from."""

    bank: Bank
    images: list[BandImages]
    air: list[BandImages]
    slices: int


def _from_slices(
    sinograms: Tensor, air: Tensor, scans: list[ScanPower], plan: FBPPlan, settings: BankSettings, seed: int
) -> _TrainingSet:
    geometry, generator = plan.geometry, torch.Generator().manual_seed(seed)
    with seeded(seed):
        bank = FilterBank(geometry, BANDS, settings.hidden, plan.interpolation, settings.layers, plan.pad_edges, True)
    auto = torch.stack([auto_window(scan, plan) for scan in scans]).mean(0)
    target = target_window(auto, bank, _depth(scans, geometry))
    bank.windows.data.copy_(band_windows(auto, target))
    allowed = budget(len(scans), geometry.image_size, BANDS)

    def parts_of(sinogram: Tensor, scan: ScanPower) -> list[BandImages]:
        added = AddedNoise([noise_model(sinogram, geometry.angles, scan)], generator)
        return recorrupted(bank, target, sinogram, added, allowed, generator)

    pairs = track(list(zip(sinograms, scans, strict=True)), "Adding noise")
    images = [part for pair in pairs for part in parts_of(*pair)]
    empty = [part for sinogram in air for part in parts_of(sinogram, scan_power(sinogram, geometry))]
    return _TrainingSet(bank, images, empty, len(scans))


def _from_volume(
    volume: VolumeReader, scans: list[ScanPower], plan: FBPPlan, settings: BankSettings, seed: int
) -> _TrainingSet:
    geometry, generator = plan.geometry, torch.Generator().manual_seed(seed)
    with seeded(seed):
        bank = VolumeBank(geometry, settings.hidden, settings.layers, plan.interpolation, plan.pad_edges)
    bank.windows.data.copy_(clean_window(plan, _depth(scans, geometry)))
    runs = chosen_runs(volume, geometry.image_size)
    slices = sum(map(len, runs))
    allowed = budget(slices, geometry.image_size, len(bank.mixer.mix))
    parts = [recorrupted_run(bank, volume, run, allowed, generator) for run in track(runs, "Adding noise")]
    return _TrainingSet(bank, [part for some in parts for part in some], [], slices)


def _depth(scans: list[ScanPower], geometry: Geometry) -> float:
    return float(np.median([scan.depth for scan in scans])) * geometry.axis_spacing


def _start(bank: Bank, images: list[BandImages]) -> Tensor | None:
    """Fit the linear mix. For a volume, return the matrix that reverses the slices of packed examples."""
    moments = _moments(images)
    if not bank.across_slices:
        patches.start_linear(bank.mixer, moments)
        return None
    order, count = flipped_channel_order(), len(bank.mixer.mix)
    whole = torch.cat([order, torch.arange(count, len(moments))])
    patches.start_linear(bank.mixer, (moments + moments[whole][:, whole]) / 2)
    whitening = bank.mixer.whitening.double()
    return torch.block_diag(torch.linalg.solve(whitening, whitening[order]), torch.eye(len(moments) - count)).float()


@torch.no_grad()
def _beats_auto(bank: Bank, images: list[BandImages]) -> bool:
    """Compare the bank with its first band, which is `auto`, on a draw of noise that training has not seen."""
    of_bank, of_auto, noises = [], [], []
    for one in images:
        values = one.scan + torch.cat([one.noises, -one.noises])
        of_bank.append(held_out_errors(bank.mixer.in_parts(values[..., :-1]), values[..., -1]))
        of_auto.append(held_out_errors(values[..., 0], values[..., -1]))
        noises.append(float(one.noises[..., 0].double().square().mean()) * (1 + ADDED**-2))
    return is_clear_gain(torch.cat(of_bank), torch.cat(of_auto), sum(noises) / len(noises))


def _trained(training_set: _TrainingSet, seed: int, settings: BankSettings, trainer: TrainerSettings) -> History | str:
    """Train the bank. Return its losses, or the reason why it is of no use."""
    bank, images, mixer = training_set.bank, training_set.images, training_set.bank.mixer
    unseen = [one._replace(noises=one.noises[:1].clone()) for one in images[:: math.ceil(len(images) / _JUDGED)]]
    noise, spread = (sum(float(part[..., 0].std()) for part in parts) for parts in zip(*unseen, strict=True))
    if noise / ADDED <= _LEAST_NOISE * spread:
        return "there is hardly any noise"
    images += training_set.air
    slice_flip = _start(bank, images)
    steps = min(settings.steps, sum(len(one.scan) ** 2 for one in images) // _PIXELS_A_STEP)
    rates = [(settings.rate, [*mixer.network.parameters()])]
    stage, scale = Stage("bank-from-noise", rates, steps, fit=settings.fit, warm_up=0.03), float(mixer.scale)
    packed = [packed_with_draws(mixer, images.pop()) for _ in range(len(images))]
    batches = RecorruptedPatches(packed, scale, steps, seed)
    batches.slice_flip = slice_flip
    history = train(MaskedResidual(mixer), stage, batches, trainer, scale**2)
    return history if _beats_auto(bank, unseen) else "the bank was not clearly better than auto"


def learn(
    sinograms: Tensor,
    fallback: FBP,
    seed: int,
    settings: BankSettings | None = None,
    trainer: TrainerSettings | None = None,
    volume: VolumeReader | None = None,
    strength: float = 1.0,
) -> Learned:
    """Train on (slices, views, cells). `fallback` is `auto`, and gives the geometry and the interpolation.

    With a `volume`, the bank sees across its slices, and `sinograms` only serve to estimate the noise.
    """
    settings, trainer = settings or BankSettings(), trainer or TrainerSettings()
    geometry, plan = fallback.geometry, fallback.plan

    def instead(reason: str) -> Learned:
        return Learned(fallback, f"Nothing was learned, since {reason}. The filter is auto.")

    if strength == 0:
        return instead("the strength is 0")
    if geometry.views < LEAST_VIEWS or geometry.detectors < LEAST_CELLS:
        return instead("there are too few views or cells to tell the noise from the signal")
    sinograms, air = _chosen(sinograms, geometry.image_size)
    scans = [scan_power(sinogram, geometry)._replace(spectra=torch.empty(0)) for sinogram in sinograms]
    if reason := _why_not(scans, (volume.slices if volume else len(scans)) * geometry.image_size**2):
        return instead(reason)
    if volume:
        training_set = _from_volume(volume, scans, plan, settings, seed)
    else:
        training_set = _from_slices(sinograms, air, scans, plan, settings, seed)
    history, bank = _trained(training_set, seed, settings, trainer), training_set.bank
    if isinstance(history, str):
        return instead(history)

    bank.mixer.weaken(strength)
    measured = bank.describe(sinograms)
    bank.record_training({name: [float(values.min()), float(values.max())] for name, values in measured.items()})
    bank.labelled(LEARN, {"level": float(np.median([scan.noise_level for scan in scans]))})
    kind = f"that sees {len(OFFSETS)} slices at once" if volume else f"of {BANDS} filters"
    slices = f"{training_set.slices} slices" if training_set.slices > 1 else "1 slice"
    weakened = f" Its strength is {strength:g}." if strength < 1 else ""
    note = f"Learned a bank {kind} from {slices} of the scan.{weakened}"
    return Learned(bank.requires_grad_(False).eval(), note, history)


def learn_bank(
    sinograms: Tensor,
    geometry: Geometry,
    *,
    interpolation: str = "linear",
    pad_edges: bool = False,
    seed: int = 0,
    across_slices: bool = False,
    strength: float = 1.0,
) -> Learned:
    """Train a `FilterBank` on noisy sinograms (..., views, cells) alone, in a bounded number of steps.

    Args:
        sinograms: Line integrals, with their corrections made. An evenly spread subset is used.
        geometry: The rays.
        interpolation: As for `FBP`.
        pad_edges: As for `FBP`.
        seed: The same seed gives the same bank.
        across_slices: The sinograms are one volume. The bank starts from `auto` across slices, and sees five.
        strength: From 0 to 1. The result is x0 + strength * (x - x0), for the images x0 of `auto` and x of the bank.

    Returns:
        `model`, which is an `FBP` with the filter `auto` if there is nothing to learn, a `note` that says which,
        and the `history` of the loss.
    """
    fallback = FBP(geometry, "auto", interpolation, pad_edges=pad_edges, across_slices=across_slices)
    sinograms = sinograms.float() if isinstance(sinograms, Tensor) and sinograms.is_floating_point() else sinograms
    check_tensor(sinograms, geometry.sinogram_shape, "sinogram")
    if sinograms.numel() == 0:
        raise InputError("There are no sinograms to learn from. Pass at least one.")
    if across_slices and sinograms.ndim != 3:
        raise InputError("With across_slices, pass one volume, with the shape (slices, views, cells).")
    check_finite(sinograms)
    scans = sinograms.detach().cpu().reshape(-1, *geometry.plane.sinogram_shape)
    volume = VolumeReader.of(scans) if across_slices and len(scans) > 1 else None
    seed, strength = whole_number("seed", seed, 0, 2**32 - 1), real_number("strength", strength, 0, 1)
    return learn(scans, fallback, seed, volume=volume, strength=strength)
