"""From Hydra's configuration to the library's objects."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from yaml import YAMLError

from learnfbp.cli.building import (
    SHARED_KEYS,
    TARGET,
    built,
    called,
    configured_network,
    loss_of,
    maker_of,
    optional_maker,
)
from learnfbp.cli.environment import public, resolved
from learnfbp.system.checks import (
    InputError,
    LearnFBPWarning,
    flag,
    positive_number,
    printable,
    real_number,
    whole_number,
)

if TYPE_CHECKING:
    from learnfbp.data import DataModule
    from learnfbp.geometry import Geometry
    from learnfbp.training import FitSettings, Fitter, ModelSettings, TrainerSettings

_PACKAGE = Path(__file__).resolve().parents[1]
# The wheel has the folder inside the package, and a checkout beside it.
CONFIG_FOLDER = next(folder for folder in (_PACKAGE / "conf", _PACKAGE.parent / "conf") if folder.is_dir())
_KEYS = {"data", "geometry", "noise", "model", "fit", "trainer", "experiment"}
_KEYS |= {"compare", "filter", "seed", "test_seed", "batch_size", "simulation_size", "output_dir", "save_images"}
_KEYS |= {"vary", "loss", "optimizer", "scheduler", "callbacks", "logger", "uncertainty"}
_THIN_STACK, _THIN_CONE = 3, 4  # Slices, and rows.
_OPEN_GROUPS = (
    "loss.",
    "optimizer.",
    "scheduler.",
    "callbacks.",
    "logger.",
    "data.options.",
    "data.better_options.",
    "geometry.options.",
    "geometry.rows=",
    "model.denoiser",
    "model._target_=",
)


def _target(group: str, values: dict[str, Any], **offered: Any) -> Any:
    """Build the object that `_target_` names, and pass it each of the `offered` arguments that it accepts."""
    from learnfbp.models import takes

    if "root" in values:  # A folder named 2024 arrives as a number.
        values = values | {"root": str(values["root"])}
    maker = maker_of(group, values)
    return called(group, maker, **{name: value for name, value in offered.items() if takes(maker, name)})


def _warn_about_degrees(angles: Sequence[float]) -> None:
    """Warn if angles look like degrees: they span over two turns, or over one turn in round numbers."""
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
    if is_list and not geometry.is_helical:
        _warn_about_degrees(geometry.angles)
    if values.get("arc") is None:
        return geometry
    if is_list:
        raise InputError(
            "geometry.arc spreads a count of views. Give geometry.angles as a count, or leave the arc out."
        )
    most = math.inf if values.get("pitch") else 360
    arc = math.radians(
        real_number("geometry.arc, in degrees,", positive_number("geometry.arc", values["arc"]), 0, most)
    )
    angles = [angle * arc / (geometry.arc or arc) for angle in geometry.angles]
    is_built_from_angles = not geometry.is_circular and "angles" in arguments
    return (
        _target("geometry", arguments | {"angles": angles}) if is_built_from_angles else geometry.replace(angles=angles)
    )


def make_fitter(config: DictConfig, overrides: Sequence[str] = ()) -> "Fitter":
    """Build the data and the settings of a configuration, which was composed with the `overrides`.

    A null noise level or attenuation gets its default, which is written into `config` so that the run records it.
    """
    if missing := sorted(OmegaConf.missing_keys(config)):
        raise InputError(f"{missing[0]} has no value. Add {missing[0]}=... to the command.")
    _take_thin_samples(config, overrides)
    values, shown = resolved(config), public(config)
    if unknown := sorted(set(values) - _KEYS):
        raise InputError(f"Unknown key {unknown[0]!r}. Choose from: {', '.join(sorted(_KEYS))}.")

    from learnfbp.training import Fitter

    flag("save_images", values["save_images"])
    flag("uncertainty", values.get("uncertainty", False))
    model, trainer = _model(config.model, values["model"], overrides), _trainer(values, shown)
    fit = _fit(values, model.kind)
    if config.fit.method == "self-supervised" and not fit.needs_truth:  # The default of data=scans gives way to a loss.
        config.fit.method = "adam"
    data = _data(values, shown)
    for key in _open_strengths(values["noise"]):
        strength = _usual_strength(key, data, values["geometry"].get("attenuation"))
        data.noise, config.noise[key] = replace(data.noise, **{key: strength}), strength
        trainer = replace(trainer, hyper_parameters={**trainer.hyper_parameters, f"noise.{key}": strength})
    return Fitter(data, model, fit, trainer)


def _take_thin_samples(config: DictConfig, overrides: Sequence[str]) -> None:
    """Keep the loop's run short on the wide slices of a measured scan, as far as the user has not chosen."""
    if config.model.get("kind") != "loop" or config.noise.get(TARGET) != "learnfbp.measured.noise_of":
        return
    typed = {word.lstrip("+").partition("=")[0] for word in overrides}
    with open_dict(config):
        config.batch_size = config.batch_size or 1
        config.compare = ["auto", "loop"] if config.compare is None else config.compare
        if "path" in config.geometry:
            config.geometry.rows = config.geometry.get("rows") or _THIN_CONE
        if "slices" in config.data and "data.slices" not in typed:
            config.data.slices = _THIN_STACK if config.model.across_slices else 1


def _open_strengths(noise: dict[str, Any]) -> list[str]:
    """Return which of `level` and `attenuation` are null, and so follow the data. Only built-in noises count."""
    is_ours = str(noise.get(TARGET)).startswith("learnfbp.")
    return [key for key in ("level", "attenuation") if is_ours and noise.get(key, False) is None]


def _usual_strength(key: str, data: "DataModule", of_the_geometry: float | None) -> float:
    from learnfbp.data import MU_MAX, usual_attenuation, usual_level

    if key == "level":
        return usual_level(data)
    if of_the_geometry not in (None, MU_MAX):  # The user has given it.
        return positive_number("geometry.attenuation", of_the_geometry)
    return usual_attenuation(data, of_the_geometry or 1.0)


def _data(values: dict[str, Any], shown: dict[str, Any]) -> "DataModule":
    from learnfbp.cli.redacted import RedactedData
    from learnfbp.data import USUAL_SLICES, GaussianNoise, Variety, lodopab_geometry

    geometry, data = _geometry(values["geometry"]), values["data"]
    if data.get("observations", False) is None:
        data["observations"] = geometry == lodopab_geometry()
    if values["model"]["across_slices"] and data.get("slices", False) is None:
        data["slices"] = USUAL_SLICES
    test_seed, left_open = values.get("test_seed", 0), _open_strengths(values["noise"])
    source = _target("data", data, geometry=geometry, test_seed=test_seed)
    if values["noise"].get("level", False) is None and "level" not in left_open:  # A user's class in place of ours.
        values["noise"]["level"] = shown["noise"]["level"] = GaussianNoise().level
    noise = _target("noise", {key: value for key, value in values["noise"].items() if key not in left_open})
    whole_number("geometry.image_size", geometry.image_size, least=7)  # The window of SSIM.
    sizes = values["batch_size"], values["seed"], values["simulation_size"]
    module = RedactedData(source, geometry, noise, *sizes, called("vary", Variety, **values["vary"]), test_seed)
    module.expressions = {key: one for key, one in shown["noise"].items() if one != values["noise"][key]}
    return module


def _model(model: DictConfig, values: dict[str, Any], overrides: Sequence[str]) -> "ModelSettings":
    from learnfbp.training import ModelSettings

    if TARGET not in values:
        denoiser = maker_of("model.denoiser", values["denoiser"]) if values.get("denoiser") else None
        return called("model", ModelSettings, **values | {"denoiser": denoiser})
    shared = {key: values[key] for key in SHARED_KEYS}
    typed = {found[1] for word in overrides if (found := re.match(r"\+*model\.(\w+)", word))}
    return ModelSettings(**shared, network=configured_network("model", model, typed))


def _fit(values: dict[str, Any], kind: str) -> "FitSettings":
    from learnfbp.training import FitSettings, is_network

    fit = {key: value for key, value in values["fit"].items() if key not in ("method", "learning_rate")}
    optimizer, scheduler = dict(values["optimizer"] or {}), dict(values["scheduler"] or {})
    rate = values["fit"]["learning_rate"] if optimizer.get(TARGET) else optimizer.pop("lr", None)
    if (rate := values["fit"]["learning_rate"] if rate is None else rate) is not None:
        fit["network_rate" if is_network(kind) else "learning_rate"] = rate
    fit["scheduler_interval"], fit["loss"] = scheduler.pop("interval", "step"), loss_of(values["loss"]) or fit["loss"]
    fit["optimizer"], fit["scheduler"] = optional_maker("optimizer", optimizer), optional_maker("scheduler", scheduler)
    return called("fit", FitSettings, **fit)


def _trainer(values: dict[str, Any], shown: dict[str, Any]) -> "TrainerSettings":
    from learnfbp.evaluation import flat
    from learnfbp.training import TrainerSettings

    arguments, callbacks = dict(values["trainer"]), values.get("callbacks") or []
    own = {key: arguments.pop(key) for key in ("max_epochs", "accelerator", "devices", "num_nodes")}
    if isinstance(callbacks, dict):
        callbacks = [callbacks] if TARGET in callbacks else [one for one in callbacks.values() if one]
    callbacks = [*callbacks, *(arguments.pop("callbacks", None) or [])]
    if not all(isinstance(one, dict) for one in callbacks):
        raise InputError("Each callback needs a name and a class, as in callbacks.NAME._target_=CLASS.")
    plain = {key: value if isinstance(value, int | float) else str(value) for key, value in flat(shown).items()}
    return TrainerSettings(
        **own,
        callbacks=[maker_of("callbacks", one) for one in callbacks],
        logger=optional_maker("logger", values["logger"]),
        arguments=built("trainer", arguments),
        hyper_parameters={key: printable(value) if isinstance(value, str) else value for key, value in plain.items()},
    )


def opened(overrides: Sequence[str]) -> list[str]:
    """Prefix `++` to the overrides of groups that take any key, so that users need not type Hydra's plus."""
    return [f"++{word}" if word.startswith(_OPEN_GROUPS) else word for word in overrides]


def _lacks_files(group: str, overrides: Sequence[str]) -> bool:
    chosen = [one for word in overrides if word.startswith(f"{group}=") for one in word.partition("=")[2].split(",")]
    return not all((CONFIG_FOLDER / group / f"{choice}.yaml").exists() for choice in chosen)


def offer_choices(overrides: Sequence[str]) -> None:
    """Register each fit and model that has no file in conf/ as a choice. The slow imports happen only if needed."""
    if _lacks_files("fit", overrides) or _lacks_files("model", overrides):
        from learnfbp.models import MODELS
        from learnfbp.training import FITS

        choices = [("fit", "method", name) for fits in FITS.values() for name in fits]
        for group, key, name in [*choices, *(("model", "kind", kind) for kind in MODELS)]:
            if not (CONFIG_FOLDER / group / f"{name}.yaml").exists():
                ConfigStore.instance().store(name, {key: name}, group=group)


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
        offer_choices(overrides)
        return hydra.compose("config", opened(overrides))
