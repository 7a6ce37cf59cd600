"""What a run's folder records of its test split, to tell which runs can be compared."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from learnfbp.evaluation.examples import TRUTH, stored_image
from learnfbp.evaluation.fingerprint import Fingerprint

_CONDITIONS = ("geometry", "noise", "test_size")  # Keys of metrics.json.
_SOURCES_WITHOUT_FINER_PIXELS = ("Ellipses", "ImageFolder", "LoDoPaB", "Volumes")


class SplitRecord(NamedTuple):
    """The test data of one run.

    Attributes:
        conditions: The rays, the noise and the number of images, as text.
        draw: The seeds of the noise and of generated images.
        first: The fingerprint of the first true image, if the run has kept that image.
        whole: The fingerprint of the whole split. Earlier releases recorded none, and drew the split from `seed`.
        is_inverse_crime: Whether the sinograms were projected from the very pixels that were reconstructed.
    """

    conditions: str
    draw: tuple[str, str]
    first: Fingerprint | None
    whole: Fingerprint | None
    is_inverse_crime: bool

    def has_the_images_of(self, other: "SplitRecord") -> bool:
        """Tell whether all fingerprints that both runs have agree."""
        pairs = ((self.first, other.first), (self.whole, other.whole))
        return all(ours.matches(theirs) for ours, theirs in pairs if ours and theirs)

    def is_comparable_to(self, other: "SplitRecord") -> bool:
        """Tell whether two runs saw the same data, or an earlier release drew the data anew for each run's seed."""
        if self.conditions != other.conditions:
            return False
        if self.draw != other.draw:
            return self.whole is None and other.whole is None
        return self.has_the_images_of(other)


def _to_six_digits(number: str) -> str:
    return f"{float(number):.6g}"


def _was_inverse_crime(config: dict[str, Any], metrics: dict[str, Any]) -> bool:
    """Infer the inverse crime from the settings, for a run of an earlier release, which did not record it."""
    if metrics.get("noise") == {"kind": "measured"}:
        return False
    if config.get("simulation_size"):
        return bool(config["simulation_size"] == metrics["geometry"]["image_size"])
    return str(config.get("data._target_")).removeprefix("learnfbp.data.") in _SOURCES_WITHOUT_FINER_PIXELS


def read_split_record(folder: Path, config: dict[str, Any], metrics: dict[str, Any]) -> SplitRecord:
    """Return the test data of the run in a folder, given its configuration and its metrics."""
    rounded = json.loads(json.dumps([metrics.get(key) for key in _CONDITIONS]), parse_float=_to_six_digits)
    conditions, truth = json.dumps(rounded, sort_keys=True), stored_image(folder, TRUTH, 0)
    first = None if truth is None else Fingerprint.of_sample(truth, 0)
    if not metrics.get("test_fingerprint"):
        seed = config.get("seed")
        draw = str(seed), str(config.get("data.seed", seed))
        return SplitRecord(conditions, draw, first, None, _was_inverse_crime(config, metrics))
    seed, whole = str(metrics["test_seed"]), Fingerprint(*map(float, metrics["test_fingerprint"]))
    return SplitRecord(conditions, (seed, seed), first, whole, bool(metrics["inverse_crime"]))
