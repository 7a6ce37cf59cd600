"""Build what a `_target_` in the user's configuration names."""

import inspect
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any, cast

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from learnfbp.cli.environment import FINGERPRINT, private_settings
from learnfbp.system.checks import InputError
from learnfbp.system.files import reading

TARGET = "_target_"
SHARED_KEYS = ("interpolation", "per_angle", "angular_interpolation", "across_slices", "pad_edges")  # For any model.
_USUAL_KIND = "fbp"  # The default of model.kind, which stays in the settings when only model._target_ is given.


def called(group: str, maker: Callable[..., Any], /, **values: Any) -> Any:
    """Call `maker`, and report a wrong argument as an error in the settings of `group`."""
    try:
        return maker(**values)
    except TypeError as error:
        raise InputError(f"Cannot use the settings of {group}: {error}. `--cfg job` lists the keys.") from error


def built(group: str, values: dict[str, Any]) -> Any:
    """Return what Hydra's `instantiate` makes of the settings of `group`, with plain lists and dicts as arguments."""
    conversion = {"_convert_": "all"} if values.get("_recursive_", True) else {}
    try:
        return instantiate(values | conversion)
    except (InstantiationException, OmegaConfBaseException) as error:
        cause = " ".join(str(error.__cause__ or error).splitlines()[:2]).rstrip(".")
        fix = "Check each _target_ and its arguments, and put your module's folder on PYTHONPATH."
        raise InputError(f"Cannot use the settings of {group}: {cause}. {fix}") from error


def maker_of(group: str, values: dict[str, Any]) -> partial[Any]:
    """Return the class or the function that `_target_` names, with the other settings bound as its arguments."""
    return built(group, {TARGET: None} | values | {"_partial_": True})


def optional_maker(group: str, values: dict[str, Any] | None) -> partial[Any] | None:
    """Return `maker_of` the settings that are not null, or None if all are null."""
    given = {key: value for key, value in (values or {}).items() if value is not None}
    if given and TARGET not in given:
        raise InputError(f"{group}.{next(iter(given))} is for a {group} of your choice. Give {group}._target_ too.")
    return maker_of(group, given) if given else None


def loss_of(values: dict[str, Any] | None) -> Callable[..., Any] | None:
    """Return the loss, a function of images and truths. `_target_` names such a function, or a module's class."""
    maker = optional_maker("loss", values)
    return called("loss", maker) if maker and inspect.isclass(maker.func) else maker


def network_of(text: str | None) -> partial[Any] | None:
    """Return the network class that `--model` names. A YAML file gives the class with its arguments."""
    if text is None:
        return None
    if Path(text).suffix.lower() not in (".yaml", ".yml"):
        return maker_of("--model", {TARGET: text})
    with reading(text, "a model's configuration"):
        whole: Any = OmegaConf.load(text)
        model = whole if TARGET in whole else whole.get("model", whole)  # It may be a run's whole configuration.
        if model.get("denoiser"):
            return maker_of("--model", cast(dict[str, Any], OmegaConf.to_container(model.denoiser, resolve=True)))
        for one in private_settings(model, ("model",)):
            if (trained := whole.get(one.name + FINGERPRINT)) and trained != one.fingerprint():
                raise InputError(
                    f"{one.name} is {one.expression}, and the environment gave the training another value. "
                    "Set that value again. If the change is harmless, give --model the model's own YAML file."
                )
        OmegaConf.to_container(model, resolve=True)  # A setting that cannot be resolved is this file's fault.
    return configured_network("--model", model)


def configured_network(group: str, model: DictConfig, typed: Collection[str] = ()) -> partial[Any]:
    """Return a network's class with its arguments. `typed` names the arguments given on the command line."""
    from learnfbp.models import Configured, Network, takes

    values: Any = OmegaConf.to_container(model, resolve=True)
    own = {key: value for key, value in values.items() if key not in SHARED_KEYS}
    takes_kind = takes(maker_of(group, {TARGET: own.get(TARGET)}), "kind")
    if own.get("kind") in (_USUAL_KIND, Network.kind) and not takes_kind:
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
