"""Fit several methods to one data set, and score them side by side."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import tifffile
from torch import Tensor, nn

import learnfbp
from learnfbp.evaluation.examples import folder_name
from learnfbp.evaluation.fingerprint import Fingerprint
from learnfbp.evaluation.page import write_csv
from learnfbp.evaluation.scores import Score, score_each
from learnfbp.evaluation.trust import Trust, trust_in
from learnfbp.models import Reconstructor, as_model
from learnfbp.system.checks import InputError
from learnfbp.system.files import PathLike, written_whole
from learnfbp.training import Fitter, mean_loss

CLOSED_FORMS = ("analytic", "analytic-clean-ramp", "analytic-expected", "analytic-fov", "exact")
INVERSE_CRIME = (
    "The sinograms were simulated from the very pixels that are reconstructed (an inverse crime), so measured scans "
    "would score lower. A larger simulation_size avoids that."
)
_SLOWER_BASELINES = {
    "fbp": ["analytic", "exact"],
    "svd": ["analytic", "tikhonov", "truncated-svd"],
    "bank": ["tv"],
    "loop": ["tv", "loop"],
}


@dataclass(frozen=True)
class Comparison:
    """The outcome of `compare`.

    Attributes:
        fitter: The `Fitter` that made the models, with the data and the loss curves.
        models: The models, by name.
        scores: Their scores on the test split.
        fit_seconds: The time to fit each model. A shared pass over the data counts for the first that needs it.
        validation_losses: For the closed forms, the loss on the samples of Adam's validation curve.
        each: The MSE, PSNR and SSIM of each test sample under each model, with shape (samples, models, 3).
        fingerprint: Identifies the test split, so that `compare_runs` can tell which runs saw the same data.
        trust: If it was asked for, the coverage of each model's error map, and its residual against the data.
    """

    fitter: Fitter
    models: dict[str, Reconstructor]
    scores: dict[str, Score]
    fit_seconds: dict[str, float]
    validation_losses: dict[str, float]
    each: Tensor | None = None
    fingerprint: Fingerprint | None = None
    trust: dict[str, Trust] = field(default_factory=dict)

    @property
    def convention(self) -> str:
        """How PSNR and SSIM were taken, and whether the sinograms came from the pixels that are reconstructed."""
        return f"{self._ranges} {INVERSE_CRIME}" if self.fitter.data.is_inverse_crime else self._ranges

    @property
    def _ranges(self) -> str:
        data_range = self.fitter.data.source.data_range
        if not self.fitter.data.source.has_truth:
            return "There is no ground truth, so nothing is scored. Compare the images in the report."
        if data_range is None:
            return "PSNR and SSIM are means over the images, each with its own range, max - min."
        return f"PSNR is that of the pooled MSE. PSNR and SSIM use the range {data_range:g}."

    def rows(self) -> list[dict[str, str]]:
        """Return the table, formatted for people."""
        if not self.scores:
            return [{"method": name, "fit (s)": f"{self.fit_seconds.get(name, 0):.1f}"} for name in self.models]
        rows = []
        for name, (mse, psnr, ssim, seconds) in self.scores.items():
            label = f"{name} ({self.models[name].method})" if name == "tuned-window" else name
            label = f"{self.fitter.model.name} ({name})" if name in ("adam", "self-supervised") else label
            row = {"method": label, "PSNR (dB)": f"{psnr:.2f}", "SSIM": f"{ssim:.3f}", "MSE": f"{mse:.3e}"}
            if self.trust:
                coverage, residual = self.trust.get(name, (None, None))
                shares = {"coverage": coverage, "residual": residual}
                row |= {column: "-" if share is None else f"{share:.1%}" for column, share in shares.items()}
            rows.append(row | {"fit (s)": f"{self.fit_seconds.get(name, 0):.1f}", "test (s)": f"{seconds:.2f}"})
        return rows

    def write_scores(self, path: PathLike) -> None:
        """Write a CSV file with one row for each test sample and method."""
        if self.each is None:
            raise InputError("There are no scores, since the data has no ground truth.")
        rows = [
            {"image": index, "method": name, **dict(zip(("mse", "psnr", "ssim"), values, strict=True))}
            for index, sample in enumerate(self.each.tolist())
            for name, values in zip(self.models, sample, strict=True)
        ]
        write_csv(rows, path)

    def write_metrics(self, path: PathLike) -> None:
        """Write the scores and the conditions of the test as JSON."""
        data = self.fitter.data
        methods: dict[str, Any] = {
            name: one._asdict() | {"fit_seconds": self.fit_seconds.get(name, 0), "method": self.models[name].method}
            for name, one in self.scores.items()
        }
        methods |= {name: methods[name] | one._asdict() for name, one in self.trust.items()}
        contents = {
            "methods": methods,
            "test_size": data.source.count("test"),
            "data_range": data.source.data_range,
            "convention": self._ranges,
            "inverse_crime": data.is_inverse_crime,
            "test_seed": data.test_seed,
            "test_fingerprint": self.fingerprint,
            "noise": data.describe_noise(),
            "geometry": data.geometry.to_dict(),
            "library_version": learnfbp.__version__,
        }
        with written_whole(path) as file:
            file.write_text(json.dumps(contents, indent=2) + "\n", "utf-8")


def baselines(fitter: Fitter, brief: bool = False) -> list[str]:
    """Return the usual methods to compare with, less those that need a split which the data lacks.

    The slow methods are left out with `brief`, and on a non-circular path, where they would take hours.
    """
    kind, names = fitter.model.kind, ["ram-lak", "tuned-window", "auto", "analytic-fov"]
    if not fitter.data.source.has_truth:
        return ["ram-lak", "auto"]
    if not brief and fitter.data.geometry.is_circular:
        names += _SLOWER_BASELINES.get(kind, ["exact"])
    for split, dependent in (("train", CLOSED_FORMS), ("validation", ("tuned-window", "tv"))):
        try:
            fitter.data.source.count(split)
        except InputError:
            names = [name for name in names if name not in dependent]
    return names


def _write_images(folder: Path, name: str, indices: range, images: Tensor) -> None:
    own = folder / folder_name(name)
    own.mkdir(parents=True, exist_ok=True)
    for index, image in zip(indices, images, strict=True):
        with written_whole(own / f"{index:05}.tif") as file:
            tifffile.imwrite(file, image.float().numpy(force=True), photometric="minisblack")


def compare(
    fitter: Fitter,
    names: Sequence[str],
    given: Mapping[str, nn.Module] | None = None,
    on_model: Callable[[str, Reconstructor], None] | None = None,
    images_folder: PathLike | None = None,
    uncertainty: bool = False,
) -> Comparison:
    """Fit the named methods, and score them on the test split.

    Args:
        fitter: The data and the settings.
        names: The methods.
        given: Ready models to score with them, by name.
        on_model: Called with each name and model as soon as it is ready.
        images_folder: Write each reconstruction and truth there, as `METHOD/00000.tif` and so on.
        uncertainty: Also measure the coverage of each model's error map, and its residual against the data.

    Returns:
        The models with their scores, for `write_report`.
    """
    data, seconds = fitter.data, {}
    models = {name: as_model(model, data.geometry) for name, model in (given or {}).items()}
    for name in names:  # Fail now, not after an hour of training.
        fitter.resolve(name)
    data.source.count("test")
    for name in dict.fromkeys([*models, *names]):
        if name not in models:
            start = time.perf_counter()
            models[name] = fitter.fit(name)
            seconds[name] = time.perf_counter() - start
        if on_model:
            on_model(name, models[name])
    losses = {
        name: mean_loss(model, data.examples("validation", data.quick_count))
        for name, model in models.items()
        if fitter.histories and name.rpartition("/")[2] in CLOSED_FORMS
    }
    if not (data.source.has_truth and models):
        return Comparison(fitter, models, {}, seconds, losses)
    keep = partial(_write_images, Path(images_folder)) if images_folder else None
    scores, each, fingerprint = score_each(models, data, keep=keep)
    trust = trust_in(models, data) if uncertainty else {}
    return Comparison(fitter, models, scores, seconds, losses, each, fingerprint, trust)
