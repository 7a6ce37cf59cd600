"""From Hydra's configuration to the library's objects."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

from learnfbp.checks import InputError, LearnFBPWarning, positive_number, real_number, whole_number

if TYPE_CHECKING:
    from learnfbp.geometry import Geometry
    from learnfbp.training import Fitter

_PACKAGE = Path(__file__).resolve().parents[1]
# The wheel has the folder inside the package, and a checkout beside it.
CONFIG_FOLDER = next(folder for folder in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if folder.is_dir())
_KEYS = {"data", "geometry", "noise", "model", "fit", "trainer", "experiment"}
_KEYS |= {"compare", "filter", "seed", "batch_size", "simulation_size", "output_dir"}


def _build(group: str, maker: Any, values: dict[str, Any]) -> Any:
    try:
        return maker(**values)
    except TypeError as error:
        raise InputError(f"Cannot use the settings of {group}: {error}. `--cfg job` lists the keys.") from error


def _target(group: str, values: dict[str, Any]) -> Any:
    values = dict(values)
    if "root" in values:  # A folder named 2024 arrives as a number.
        values["root"] = str(values["root"])
    try:
        maker = hydra.utils.get_object(values.pop("_target_"))
    except (ImportError, KeyError, ValueError) as error:
        raise InputError(f"{group} needs a _target_ that Python can import: {error}") from error
    return _build(group, maker, values)


def _warn_about_degrees(angles: Sequence[float]) -> None:
    """A list in radians rarely spans two turns, and rarely spans one in round numbers."""
    turns = (max(angles) - min(angles)) / math.tau
    if turns > 2 or (turns > 1 and all(round(angle, 1) == angle for angle in angles)):
        warnings.warn(
            f"A list in geometry.angles is in radians, so this one spans {turns:.1f} turns. It looks like degrees. "
            "For degrees, give the count as geometry.angles and the range as geometry.arc.",
            LearnFBPWarning,
            stacklevel=2,
        )


def _geometry(values: dict[str, Any]) -> "Geometry":
    """Build the geometry, and spread its views over `arc`."""
    from learnfbp.geometry import check_geometry

    arguments = {key: value for key, value in values.items() if key not in ("arc", "attenuation")}
    geometry, is_list = check_geometry(_target("geometry", arguments)), isinstance(values.get("angles"), list)
    if is_list:
        _warn_about_degrees(geometry.angles)
    if values.get("arc") is None:
        return geometry
    if is_list:
        raise InputError(
            "geometry.arc spreads a count of views. Give geometry.angles as a count, or leave the arc out."
        )
    arc = math.radians(real_number("geometry.arc, in degrees,", positive_number("geometry.arc", values["arc"]), 0, 360))
    return geometry.replace(angles=[angle * arc / (geometry.arc or arc) for angle in geometry.angles])


def make_fitter(config: DictConfig) -> "Fitter":
    """Build the data and the settings that a configuration describes."""
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"{missing[0]} has no value. Add {missing[0]}=... to the command.")
    values: Any = OmegaConf.to_container(config, resolve=True)
    if unknown := sorted(set(values) - _KEYS):
        raise InputError(f"Unknown key {unknown[0]!r}. Choose from: {', '.join(sorted(_KEYS))}.")

    from learnfbp.data import DataModule, lodopab_geometry
    from learnfbp.training import FitSettings, Fitter, ModelSettings, TrainerSettings

    geometry = _geometry(values["geometry"])
    if values["data"].get("observations", False) is None:
        values["data"]["observations"] = geometry == lodopab_geometry()
    source, noise = _target("data", values["data"]), _target("noise", values["noise"])
    whole_number("geometry.image_size", geometry.image_size, least=7)  # The window of SSIM.
    fit = {key: value for key, value in values["fit"].items() if key != "method"}
    return Fitter(
        DataModule(source, geometry, noise, values["batch_size"], values["seed"], values["simulation_size"]),
        _build("model", ModelSettings, values["model"]),
        _build("fit", FitSettings, fit),
        _build("trainer", TrainerSettings, values["trainer"]),
    )


def offer_fits(overrides: Sequence[str]) -> None:
    """Make every way to fit a choice of `fit=`, also one without a file in conf/fit. That import takes seconds."""
    chosen = [choice for word in overrides if word.startswith("fit=") for choice in word[4:].split(",")]
    if not all((CONFIG_FOLDER / "fit" / f"{choice}.yaml").exists() for choice in chosen):
        from learnfbp.training import METHODS

        for name in {name for methods in METHODS.values() for name in methods}:
            if not (CONFIG_FOLDER / "fit" / f"{name}.yaml").exists():
                ConfigStore.instance().store(name, {"method": name}, group="fit")


def _one_line(error: Exception) -> str:
    """Shorten Hydra's messages, which run over many lines and advise on things that do not apply."""
    if isinstance(error, MissingConfigException) and error.options:
        return f"Unknown choice {error.missing_cfg_file!r}. Choose from: {', '.join(error.options)}."
    if isinstance(error.__cause__, ConfigAttributeError | ConfigKeyError):
        return f"Unknown key {error.__cause__.full_key!r}. `--cfg job` lists the keys, and `--help` the groups."
    # The rest have nothing but their text.
    text = str(error).partition("Config search path")[0].partition("See https")[0].strip()
    return f"Cannot read the configuration: {text}. Overrides are KEY=VALUE; quote odd paths as \"KEY='VALUE'\"."


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn Hydra's errors into `InputError`."""
    logging.getLogger("hydra.utils").disabled = True  # It logs a failed import, and raises it too.
    try:
        yield
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        raise InputError(_one_line(error)) from error
    except ValueError as error:
        if not str(error).startswith("Config group override"):
            raise
        raise InputError("A group such as data or noise needs the name of a choice. `--help` lists them.") from error


def compose(overrides: Sequence[str]) -> DictConfig:
    """Return the configuration with these overrides."""
    with plain_errors(), hydra.initialize_config_dir(str(CONFIG_FOLDER), version_base="1.3"):
        offer_fits(overrides)
        return hydra.compose("config", list(overrides))
