"""Store the arguments of a user's network, and check those that are given when its file is opened."""

import inspect
import json
import os
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from torch import nn

from learnfbp.system.checks import InputError

Maker = Callable[..., nn.Module]
Outline = dict[str, Any]  # The class and the plain settings of each part of a value, under the part's path.
_POSITIONAL = "_args_"


class Configured(partial[Any]):
    """A network's class, with the arguments from a configuration.

    Attributes:
        private: The arguments that no file may hold, since they come from the environment.
        typed: The arguments that the command itself sets. Only these may differ from those of the training.
    """

    private: Collection[str] = ()
    typed: Collection[str] = ()


class SliceNetwork(nn.Module):
    """A network that takes the slices of a volume one by one, even under `model.across_slices`."""


def takes(function: Any, argument: str, in_keywords: bool = False) -> bool:
    """Tell whether a function or a class names an argument. With `in_keywords`, one that takes any keyword counts."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    return argument in parameters or (in_keywords and any(one.kind is one.VAR_KEYWORD for one in parameters.values()))


def name_of(maker: Any) -> str:
    """Return the full name of a class or a function, or of the one behind a `partial`."""
    maker = getattr(maker, "func", maker)
    return f"{getattr(maker, '__module__', '')}.{getattr(maker, '__qualname__', type(maker).__name__)}"


def _is_plain(value: Any) -> bool:
    """Tell whether a value survives a round trip through JSON.

    Settings with a `_target_` do not count, since the network's class would import the name in them.
    """
    try:
        text = json.dumps(value)
    except (TypeError, ValueError):
        return False
    return bool(json.loads(text) == value) and '"_target_"' not in text


def _outline(value: Any, path: str = "") -> Outline:
    if _is_plain(value):
        return {path: value}
    name, parts = name_of(value).rpartition(".")[2], {}
    if isinstance(value, nn.Module):
        parts = {key: one for key, one in vars(value).items() if _is_plain(one) and key[0] != "_" and key != "training"}
        parts |= dict(value.named_children())
    elif isinstance(value, partial):
        parts = value.keywords
    elif isinstance(value, Mapping):
        name, parts = "dict", dict(value)
    elif isinstance(value, list | tuple):
        name, parts = "list", {str(index): one for index, one in enumerate(value)}
    outline = {path: name}
    for key, part in parts.items():
        outline |= _outline(part, f"{path}.{key}")
    return outline


def _with_positional(maker: Maker, arguments: Mapping[str, Any]) -> dict[str, Any]:
    positional = getattr(maker, "args", ())
    return dict(arguments) | ({_POSITIONAL: positional} if positional else {})


def stored_arguments(maker: Maker, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `arguments` that JSON can hold, and under `needed` an outline of those the user must give again."""
    plain, needed = {}, dict[str, Outline]()
    for name, value in _with_positional(maker, arguments).items():
        if name in getattr(maker, "private", ()):
            needed[name] = {}
        elif _is_plain(value):
            plain[name] = value
        else:
            needed[name] = _outline(value)
    return {"arguments": plain} | ({"needed": needed} if needed else {})


def _difference(trained: Outline, given: Outline) -> str | None:
    """Return the first path at which two outlines differ. A file that has moved is no difference."""
    for path in sorted(trained.keys() & given.keys()):
        is_file = isinstance(given[path], str) and os.sep in given[path] and os.access(given[path], os.F_OK)
        if trained[path] != given[path] and not is_file:
            return path
    return None


def check_arguments(maker: Maker, options: Mapping[str, Any]) -> None:
    """Refuse a `maker` that would build another network than the one whose file has these `options`."""
    given, needed = _with_positional(maker, getattr(maker, "keywords", {})), options.get("needed", {})
    parameters = inspect.signature(getattr(maker, "func", maker)).parameters
    defaults = {name: one.default for name, one in parameters.items() if one.default is not one.empty}
    fix = "Give --model the run's config.yaml, give `evaluate` the model's settings of that run, or `load` a partial."
    for name, outline in needed.items():
        if name not in given and not (name in defaults and _outline(defaults[name]) == outline):
            raise InputError(f"{name_of(maker)} was trained with an argument `{name}` that its file lacks. {fix}")
    if not isinstance(maker, Configured):
        return
    # Files from before `needed` do not tell whether the training had a built argument.
    trained = {name: _outline(one) for name, one in defaults.items() if _is_plain(given.get(name))}
    trained |= {name: _outline(one) for name, one in options["arguments"].items()} | needed
    for name in sorted((given.keys() & trained.keys()) - {*maker.typed, *maker.private}):
        outline = _outline(given[name])
        if (path := _difference(trained[name], outline)) is not None:
            raise InputError(
                f"{name_of(maker)} was trained with {name}{path}={trained[name][path]}, and is now given "
                f"{outline[path]}. {fix}"
            )
