"""`--filter learn`: the best of a bank that the scan trains, of the loop, and of the loop once the scan has tuned it.

They are judged as the bank is trained. With n drawn like the noise of the scan y, each reconstructs y + a n, and is
compared with the sharp image of y - n / a, on pixels that no training has seen. The detector's blur is undone in that
image. Otherwise a model that undoes it would be judged wrong for doing so.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from learnfbp.estimation import LEAST_CELLS, LEAST_VIEWS, deblurred, scan_power
from learnfbp.filters import Filter, clean_window
from learnfbp.models import FBP, LEARN, FilterLoop, Reconstructor
from learnfbp.progress import track
from learnfbp.training import self_supervised
from learnfbp.training.recorruption import ADDED, held_out
from learnfbp.training.settings import TrainerSettings
from learnfbp.training.volume_examples import Stack, noise_like

_ROWS, _CONE_ROWS = 5, 12  # Of a volume, on which the models are judged.
_JUDGED_PIXELS, _MOST_DRAWS = 2**19, 4  # Draws of noise are made until they have so many pixels.
_TUNED_PIXELS = 2**17  # A step of tuning takes all the rows that are judged, so they may have no more pixels.
_STEPS_A_TUNING_STEP = 45  # Of the bank. Both trainings then take about as long.
_TUNING_ROUNDS, _TUNING_RATE = 3, 2e-4


class _Trial:
    """Some rows of the scan, and draws of their noise."""

    def __init__(self, stack: Stack, auto: FBP, is_volume: bool, blur: float, seed: int) -> None:
        wanted = _CONE_ROWS if auto.geometry.couples_slices else _ROWS if is_volume else 1
        fullest = max(stack.variances, key=stack.variances.__getitem__)
        self.geometry, rows = auto.geometry.thin_part(wanted, fullest, stack.slices)
        self.scan = stack.read(rows.start, rows.stop)
        self._draw = noise_like(self.scan, self.geometry, torch.Generator().manual_seed(seed + 1))
        plan = FBP(self.geometry, **auto.plan.options).plan
        self._sharp = FBP(self.geometry, Filter.on(plan, clean_window(plan)), **plan.options)
        self._blur = blur
        self.pixels = self.geometry.slices_from(len(rows)) * self.geometry.image_size**2
        x, y = self.geometry.pixel_positions()
        self.seen = torch.from_numpy(
            x**2 + y**2 <= max(abs(self.geometry.lines()[1]).max(), self.geometry.pixel_size) ** 2
        )

    def examples(self, draws: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield noisier rows, each with its target. Each draw is used with both signs."""
        for _ in range(draws):
            noise = self._draw()
            for one in (noise, -noise):
                yield self.scan + ADDED * one, self._sharp(deblurred(self.scan - one / ADDED, self._blur))

    def carried(self, model: Reconstructor) -> Reconstructor:
        """Return a copy of a model for these rows."""
        copy = model.on(self.geometry)
        copy.facts, copy.warns = getattr(model, "facts", None), False  # type: ignore[assignment]
        return copy

    @torch.no_grad()
    def errors(self, models: list[Reconstructor]) -> list[float]:
        """Return each model's squared error, plus a term that is the same for all."""
        copies, totals = [self.carried(model) for model in models], torch.zeros(len(models), dtype=torch.float64)
        counted, draws = (
            held_out(self.geometry.image_size) & self.seen,
            min(_MOST_DRAWS, -(-_JUDGED_PIXELS // self.pixels)),
        )
        for rows, target in track(list(self.examples(draws)), "Comparing with the loop"):
            # The outer slices lack their neighbours.
            inner = slice(len(target) // 4, len(target) - len(target) // 4)
            totals += torch.stack([(one(rows) - target)[inner][:, counted].double().square().sum() for one in copies])
        return totals.tolist()


def _tuned(loop: FilterLoop, trial: _Trial, steps: int) -> FilterLoop:
    student = trial.carried(loop).requires_grad_()
    student.rounds = _TUNING_ROUNDS  # type: ignore[assignment]
    optimizer = torch.optim.Adam(student.parameters(), _TUNING_RATE, eps=1e-30)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _TUNING_RATE, 2 * steps, cycle_momentum=False)
    used, unit = ~held_out(trial.geometry.image_size) & trial.seen, None
    with torch.enable_grad():
        for _, (rows, target) in zip(track(range(2 * steps), "Tuning the loop"), trial.examples(steps), strict=True):
            unit = unit or float(target.square().mean())
            optimizer.zero_grad()
            ((student(rows) - target)[:, used].square().mean() / unit).backward()
            optimizer.step()
            schedule.step()
    tuned = loop.on(loop.geometry)
    tuned.load_state_dict(student.state_dict())
    tuned.facts = loop.facts
    return tuned


def learn_best(
    sinograms: Tensor, stack: Stack, auto: FBP, loop: FilterLoop, seed: int, trainer: TrainerSettings, strength: float
) -> tuple[Reconstructor, str]:
    """Return the best model for a scan, and a note. `sinograms` are some of the `stack`, and `loop` has its facts."""
    geometry, recipe = auto.geometry, self_supervised.Recipe()

    def as_chosen(model: FilterLoop, note: str) -> tuple[Reconstructor, str]:
        model.method, model.strength = LEARN, strength
        return model, note + (f" Its strength is {strength:g}." if strength < 1 else "")

    is_measurable = geometry.views >= LEAST_VIEWS and geometry.detectors >= LEAST_CELLS
    if not geometry.is_circular:
        return as_chosen(loop, "No bank was trained, since a few rows give no slice on this path. The loop is used.")
    if strength and (geometry.sampling != "dense" or not is_measurable):
        return as_chosen(loop, "No bank was trained, since the loop is better where views are few or missing.")
    volume = stack if loop.across_slices else None
    bank, note, history = self_supervised.learn(sinograms, auto, seed, recipe, trainer, volume, float(strength > 0))
    if not strength:
        return bank, note
    trial = _Trial(stack, auto, loop.across_slices, loop.facts.blur if loop.facts else 0.0, seed)
    power = scan_power(trial.scan[len(trial.scan) // 2], geometry)
    if not power.is_consistent:
        return bank, note
    if not (history or power.noise_shows):
        return as_chosen(
            loop, "No bank was learned from so little noise. The loop is used, which also removes streaks."
        )
    models: list[Reconstructor] = [bank, loop]
    if trial.pixels <= _TUNED_PIXELS:
        models.append(_tuned(loop, trial, max(1, recipe.steps // _STEPS_A_TUNING_STEP // 2)))
    errors = trial.errors(models)
    best = errors.index(min(errors))
    if best:
        how = ", tuned on the scan," if best == 2 else ""
        learned = note if history else f"{note.removesuffix(' The filter is auto.')}"
        return as_chosen(models[best], f"{learned} The loop{how} was better, and is used.")  # type: ignore[arg-type]
    if history and strength < 1:
        bank.mixer.weaken(strength)  # type: ignore[union-attr, operator]
        note += f" Its strength is {strength:g}."
    return bank, f"{note} The loop was no better."
