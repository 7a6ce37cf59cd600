"""Record which training made a filter that `evaluate` scores, so that `compare` can pool the training's seeds."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from learnfbp.evaluation.settings import model_of, read_configuration, seeds_of, settings_of
from learnfbp.system.files import reading, written_whole

_FILE = "origin.json"


class Origin(NamedTuple):
    """Where a filter file comes from.

    Attributes:
        training: The same text for all trainings that differ only in their seeds.
        seeds: The seeds of the training.
    """

    training: str
    seeds: tuple[str, ...]


def write_origin(filter_file: Path, folder: Path) -> None:
    """Record the origin in a run's `folder`, if the filter file lies in the folder of its training."""
    (folder / _FILE).unlink(missing_ok=True)  # A command that failed may have left one.
    if filter_file.name != "filter.npz" or not (filter_file.parent / "config.yaml").is_file():
        return
    config = read_configuration(filter_file.parent)
    if config.get("filter") or "fit.method" not in config:  # The folder is not that of a training.
        return
    # Only a digest is kept, since the training's settings may be private.
    described = json.dumps([model_of(config), config["fit.method"], settings_of(config)], sort_keys=True)
    origin = Origin(hashlib.sha256(described.encode()).hexdigest(), seeds_of(config))
    with written_whole(folder / _FILE) as partial:
        partial.write_text(json.dumps(origin._asdict()) + "\n", "utf-8")


def read_origin(folder: Path) -> Origin | None:
    """Return the origin that a run has recorded, if any."""
    if not (path := folder / _FILE).exists():
        return None
    with reading(path, "the origin of a filter"):
        stored = json.loads(path.read_text("utf-8-sig"))
        return Origin(str(stored["training"]), tuple(map(str, stored["seeds"])))
