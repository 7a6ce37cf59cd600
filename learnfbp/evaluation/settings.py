"""A run's stored configuration. It is only text here: nothing that it names is imported."""

from pathlib import Path
from typing import Any

import yaml

from learnfbp.data import USUAL_SLICES
from learnfbp.system.files import reading

TEST_DATA = "test_data"  # Numbers the test data of runs whose configurations do not tell them apart.
_OF_THE_TEST = ("data.", "geometry.", "noise.", "simulation_size", "test_seed", TEST_DATA)
_NOT_OF_THE_TEST = ("data.train_size", "data.validation_size")
# These keys change no score, or only choose the rows.
_IDLE = (
    "compare",
    "save_images",
    "uncertainty",
    "logger.",
    "fit.method",
    "filter",
    "trainer.accelerator",
    "model.kind",
    "model._target_",
)
# Keys that earlier releases lacked, with the values that reproduce those releases' behaviour.
_ADDED_KEYS: dict[str, Any] = {
    **dict.fromkeys(("model.layers", "geometry.arc", "fit.steps", "optimizer.lr")),
    **dict.fromkeys(f"{group}._target_" for group in ("loss", "optimizer", "scheduler")),
    **dict.fromkeys(f"vary.{name}" for name in ("dose", "blur", "views", "arc", "fan", "hardening", "rings")),
    **dict.fromkeys(("model.across_slices", "model.pad_edges", "save_images", "uncertainty", "vary.turns"), False),
    **dict.fromkeys(("data.details", "data.parts"), 0.0),
    "fit.loss": "mse",
    "fit.learn_angles": False,
    "vary.share": 1.0,
    "scheduler.interval": "step",
    "logger._target_": "lightning.pytorch.loggers.TensorBoardLogger",
    "test_seed": 0,
}


def flat(values: Any, prefix: str = "") -> dict[str, Any]:
    """Return nested settings under dotted keys."""
    if not isinstance(values, dict) or not values:
        return {prefix[:-1]: values}
    return {key: leaf for name, value in values.items() for key, leaf in flat(value, f"{prefix}{name}.").items()}


def with_later_keys(settings: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that the release which wrote some dotted settings did not have yet."""
    return _ADDED_KEYS | settings


def read_configuration(folder: Path) -> dict[str, Any]:
    """Return the configuration in a run's folder, under dotted keys."""
    with reading(folder / "config.yaml", "a run's configuration"):
        config = with_later_keys(flat(yaml.safe_load((folder / "config.yaml").read_text("utf-8-sig"))))
    if config["model.across_slices"] and config.get("data.slices", False) is None:
        config["data.slices"] = USUAL_SLICES
    return config


def is_seed(key: str) -> bool:
    """Tell whether a key is a seed. Runs that differ only in seeds are repetitions of each other."""
    return key.rpartition(".")[2] == "seed"


def is_of_the_test(key: str) -> bool:
    """Tell whether a key decides which noisy test images a run sees."""
    return key.startswith(_OF_THE_TEST) and key not in _NOT_OF_THE_TEST


def _text(key: str, value: Any) -> str:
    if key.endswith("_target_") and value:
        return str(value).removeprefix("learnfbp.").removeprefix("data.")
    return "default" if value is None else f"{value:.12g}" if isinstance(value, float) else str(value)


def settings_of(config: dict[str, Any]) -> dict[str, str]:
    """Return the settings as text, without the seeds and the keys that change no score."""
    return {key: _text(key, value) for key, value in config.items() if not (key.startswith(_IDLE) or is_seed(key))}


def seeds_of(config: dict[str, Any]) -> tuple[str, ...]:
    """Return the seeds, in the order of their keys."""
    return tuple(str(config[key]) for key in sorted(config) if is_seed(key))


def model_of(config: dict[str, Any]) -> str:
    """Return the kind of the model, or its class with the module."""
    return str(config.get("model._target_") or config.get("model.kind"))
