"""Build what a `_target_` in the user's configuration names."""

import inspect
import logging
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from omegaconf import DictConfig, OmegaConf

from learnfbp.cli.environment import FINGERPRINT, private_settings
from learnfbp.system.checks import InputError
from learnfbp.system.files import reading

TARGET = "_target_"
SHARED_KEYS = ("interpolation", "per_angle", "angular_interpolation", "across_slices", "pad_edges")  # Of all models.
_USUAL_KIND = "fbp"  # It stays in the settings when model._target_ is given without a choice of `model`.


def called(group: str, maker: Callable[..., Any], /, **values: Any) -> Any:
    """Call `maker`, and blame the settings of `group` if it does not take them."""
    try:
        return maker(**values)
    except TypeError as error:
        raise InputError(f"Cannot use the settings of {group}: {error}. `--cfg job` lists the keys.") from error


def _imported(group: str, name: Any) -> Callable[..., Any]:
    logging.getLogger("hydra.utils").disabled = True  # It logs a failed import, and raises it too.
    try:
        found = hydra.utils.get_object(name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(
            f"{group} needs a _target_ that Python can import, and {name!r} is none ({cause}). "
            "Check the name, and put its folder on PYTHONPATH."
        ) from error
    if not callable(found):
        raise InputError(f"The _target_ of {group}, {name}, is not a class or a function. Add the class's name.")
    return found


def built(group: str, value: Any) -> Any:
    """Return a value, with an object in place of each part that has a `_target_`."""
    if isinstance(value, list):
        return [built(group, one) for one in value]
    if not isinstance(value, dict):
        return value
    if TARGET not in value:
        return {key: built(f"{group}.{key}", one) for key, one in value.items()}
    return maker_of(group, value) if value.get("_partial_") else called(group, maker_of(group, value))


def maker_of(group: str, values: dict[str, Any]) -> partial[Any]:
    """Return the class or the function of some settings, with its arguments."""
    given = {key: one for key, one in values.items() if not _is_hydras(key)}
    positional = values.get("_args_", [])
    if values.get("_recursive_", True):
        given, positional = built(group, given), built(group, positional)
    elif values.get("_convert_", "none") == "none":  # Hydra passes its own containers on.
        given, positional = dict(OmegaConf.create(given)), list(OmegaConf.create(positional))  # type: ignore[arg-type]
    return partial(_imported(group, values.get(TARGET)), *positional, **given)


def _is_hydras(key: str) -> bool:
    return key in (TARGET, "_partial_", "_args_", "_convert_", "_recursive_")


def optional_maker(group: str, values: dict[str, Any] | None) -> partial[Any] | None:
    """Return the same, or None if `_target_` is null. Arguments that are null are left out."""
    given = {key: value for key, value in (values or {}).items() if value is not None}
    if given and TARGET not in given:
        raise InputError(f"{group}.{next(iter(given))} is for a {group} of your choice. Give {group}._target_ too.")
    return maker_of(group, given) if given else None


def loss_of(values: dict[str, Any] | None) -> Callable[..., Any] | None:
    """Return a function of images and truths. `_target_` is a module's class, or that function."""
    maker = optional_maker("loss", values)
    return called("loss", maker) if maker and inspect.isclass(maker.func) else maker


def network_of(text: str | None) -> partial[Any] | None:
    """Return the class that `--model` names, or that of a model's YAML file with its arguments."""
    if text is None:
        return None
    if Path(text).suffix.lower() not in (".yaml", ".yml"):
        return maker_of("--model", {TARGET: text})
    with reading(text, "a model's configuration"):
        whole: Any = OmegaConf.load(text)
        model = whole if TARGET in whole else whole.get("model", whole)  # It may be a run's whole configuration.
        for one in private_settings(model, ("model",)):
            if (trained := whole.get(one.name + FINGERPRINT)) and trained != one.fingerprint():
                raise InputError(
                    f"{one.name} is {one.expression}, and the environment gave the training another value. "
                    "Set that value again. If the change is harmless, give --model the model's own YAML file."
                )
        OmegaConf.to_container(model, resolve=True)  # A setting that cannot be resolved is this file's fault.
    return configured_network("--model", model)


def configured_network(group: str, model: DictConfig, typed: Collection[str] = ()) -> partial[Any]:
    """Return a network's class with its own arguments. Those that the command itself sets are `typed`."""
    from learnfbp.models import Configured, Network, takes

    values: Any = OmegaConf.to_container(model, resolve=True)
    own = {key: value for key, value in values.items() if key not in SHARED_KEYS}
    if own.get("kind") in (_USUAL_KIND, Network.kind) and not takes(_imported(group, own.get(TARGET)), "kind"):
        del own["kind"]
    if own.get("kind") == _USUAL_KIND:
        raise InputError(
            f"{own[TARGET]} has an argument `kind`, and `kind: fbp` is also what learnfbp sets by default. "
            "Give model.kind another value, or rename the argument."
        )
    maker = maker_of(group, own)
    network = Configured(maker.func, *maker.args, **maker.keywords)
    network.private = {one.keys[1] for one in private_settings(model, ("model",))} - set(SHARED_KEYS)
    network.typed = typed
    return network
