"""Model selection for `--filter learn`: a bank trained on the scan, the loop, or the loop tuned on the scan.

Each model reconstructs the inputs of pairs with added noise, and is compared with a sharp FBP of their targets. The
targets are deblurred first, or a model that undoes the detector's blur would be penalised.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from learnfbp.data import Examples
from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS, deblurred, scan_power
from learnfbp.filters import Filter, clean_window
from learnfbp.models import FBP, LEARN, FilterLoop, Reconstructor
from learnfbp.system.progress import track
from learnfbp.training import self_supervised
from learnfbp.training.adam import Stage, train
from learnfbp.training.settings import TrainerSettings
from learnfbp.training.volume_examples import VolumeReader
from learnfbp.validation import AddedNoise, held_out, held_out_errors

_ROWS, _CONE_ROWS = 5, 12  # The detector rows on which the models are compared.
_JUDGED_PIXELS, _MOST_DRAWS = 2**19, 4  # Draws of noise are made until they have so many pixels.
_TUNED_PIXELS = 2**17  # A step of tuning takes all the rows that are judged, so they may have no more pixels.
_STEPS_A_TUNING_STEP = 45  # A step of tuning takes about as long as so many steps of the bank.
_TUNING_ROUNDS, _TUNING_RATE, _WARM_UP = 3, 2.5e-4, 0.2


class _Pairs:
    """Some rows of the scan with added noise, and the images that they should give."""

    def __init__(self, volume: VolumeReader, auto: FBP, is_volume: bool, blur: float, seed: int) -> None:
        wanted = _CONE_ROWS if auto.geometry.couples_slices else _ROWS if is_volume else 1
        fullest = max(volume.variances, key=volume.variances.__getitem__)
        self.geometry, rows = auto.geometry.thin_part(wanted, fullest, volume.slices)
        self.scan = volume.read(rows.start, rows.stop)
        self._added = AddedNoise.of(self.scan, self.geometry, torch.Generator().manual_seed(seed + 1))
        plan = FBP(self.geometry, **auto.plan.options).plan
        self._sharp = FBP(self.geometry, Filter.on(plan, clean_window(plan)), **plan.options)
        self._blur = blur
        self.pixels = self.geometry.slices_from(len(rows)) * self.geometry.image_size**2
        x, y = self.geometry.pixel_positions()
        radius = max(abs(self.geometry.lines()[1]).max(), self.geometry.pixel_size)
        self.seen = torch.from_numpy(x**2 + y**2 <= radius**2)

    def examples(self, draws: int) -> Iterator[Examples]:
        """Yield two examples for each draw of noise."""
        for noisier, target in self._added.pairs(self.scan, draws):
            yield Examples(noisier, self._sharp(deblurred(target, self._blur)))

    @torch.no_grad()
    def errors(self, models: list[Reconstructor]) -> list[float]:
        """Return each model's squared error, plus a term that is the same for all."""
        copies, totals = [model.on(self.geometry) for model in models], torch.zeros(len(models), dtype=torch.float64)
        for copy in copies:
            copy.stop_warning()
        draws = min(_MOST_DRAWS, -(-_JUDGED_PIXELS // self.pixels))
        for rows, target in track(list(self.examples(draws)), "Comparing with the loop"):
            inner = slice(len(target) // 4, len(target) - len(target) // 4)  # The outer slices lack their neighbours.
            totals += torch.stack([held_out_errors(one(rows)[inner], target[inner], self.seen).sum() for one in copies])
        return totals.tolist()


class _OnSomePixels(nn.Module):
    def __init__(self, model: nn.Module, used: Tensor) -> None:
        super().__init__()
        self.model, self._used = model, used

    def forward(self, rows: Tensor) -> Tensor:
        return self.model(rows)[:, self._used.to(rows.device)]


def _tuned(loop: FilterLoop, pairs: _Pairs, draws: int) -> FilterLoop:
    """Return a copy of the loop that has been trained on the pixels that are not held out."""
    student = loop.on(pairs.geometry).with_rounds(_TUNING_ROUNDS, 1.0).requires_grad_()
    used = ~held_out(pairs.geometry.image_size) & pairs.seen
    examples = [Examples(rows, target[:, used]) for rows, target in pairs.examples(draws)]
    stage = Stage("loop-from-noise", [(_TUNING_RATE, [*student.parameters()])], len(examples), warm_up=_WARM_UP)
    unit = float(examples[0].targets.square().mean())
    with torch.enable_grad():
        train(_OnSomePixels(student, used), stage, iter(examples), TrainerSettings(), unit)
    tuned = loop.on(loop.geometry)
    tuned.load_state_dict(student.state_dict())
    return tuned


def learn_best(
    sinograms: Tensor,
    volume: VolumeReader,
    auto: FBP,
    loop: FilterLoop,
    seed: int,
    trainer: TrainerSettings,
    strength: float,
) -> tuple[Reconstructor, str]:
    """Return the best model for a scan, and a note.

    `sinograms` are some slices of the `volume`, and `loop` has been given the scan's statistics.
    """
    geometry, settings = auto.geometry, self_supervised.BankSettings()

    def as_chosen(model: FilterLoop, note: str) -> tuple[Reconstructor, str]:
        weakened = model.with_rounds(model.rounds, strength).labelled(LEARN)
        return weakened, note + (f" Its strength is {strength:g}." if strength < 1 else "")

    is_measurable = geometry.views >= LEAST_VIEWS and geometry.detectors >= LEAST_CELLS
    if not geometry.is_circular:
        return as_chosen(loop, "No bank was trained, since a few rows give no slice on this path. The loop is used.")
    if strength and (geometry.sampling != "dense" or not is_measurable):
        return as_chosen(loop, "No bank was trained, since the loop is better where views are few or missing.")
    across = volume if loop.across_slices else None
    bank, note, history = self_supervised.learn(sinograms, auto, seed, settings, trainer, across, float(strength > 0))
    if not strength:
        return bank, note
    pairs = _Pairs(volume, auto, loop.across_slices, loop.statistics.blur if loop.statistics else 0.0, seed)
    power = scan_power(pairs.scan[len(pairs.scan) // 2], geometry)
    if not power.is_consistent:
        return bank, note
    if not (history or power.noise_shows):
        return as_chosen(
            loop, "No bank was learned from so little noise. The loop is used, which also removes streaks."
        )
    models: list[Reconstructor] = [bank, loop]
    if pairs.pixels <= _TUNED_PIXELS:
        models.append(_tuned(loop, pairs, max(1, settings.steps // _STEPS_A_TUNING_STEP // 2)))
    errors = pairs.errors(models)
    best = errors.index(min(errors))
    if best:
        how = ", tuned on the scan," if best == 2 else ""
        learned = note if history else note.removesuffix(" The filter is auto.")
        return as_chosen(models[best], f"{learned} The loop{how} was better, and is used.")  # type: ignore[arg-type]
    if history and strength < 1:
        bank.mixer.weaken(strength)  # type: ignore[union-attr, operator]
        note += f" Its strength is {strength:g}."
    return bank, f"{note} The loop was no better."
