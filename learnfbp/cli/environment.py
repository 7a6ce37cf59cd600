"""Keep values from environment variables, such as a logger's API key, out of the files of a run."""

import hashlib
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

FINGERPRINT = " fingerprint"  # Follows a dotted key, at the top level of a run's config.yaml.
_NAMES = ("model.kind", "fit.method", "compare")  # These keys name the rows of a run's table, so are never private.
_SERVICES = ("logger.", "callbacks.", "trainer.logger.", "trainer.callbacks")  # Even a number may be an account.
_UNRESOLVED = object()


class Private(NamedTuple):
    """A setting from the environment: its keys, its value, and the `${...}` that was written for it."""

    keys: tuple[Any, ...]
    value: Any
    expression: Any

    @property
    def name(self) -> str:
        """The dotted key."""
        return ".".join(map(str, self.keys))

    def fingerprint(self) -> str:
        """Return a hash that tells two values apart. scrypt is slow, so that guessing the value is slow too."""
        return hashlib.scrypt(repr(self.value).encode(), salt=b"learnfbp", n=2**14, r=8, p=1, dklen=8).hex()


def _resolved(node: DictConfig, key: Any) -> Any:
    value = node[key]
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


def _without_environment(node: DictConfig, key: Any) -> Any:
    with mock.patch.dict(os.environ, clear=True):
        try:
            return _resolved(node, key)
        except OmegaConfBaseException:
            return _UNRESOLVED


def _has_text(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_has_text, value.values() if isinstance(value, dict) else value))
    return value is not None and not isinstance(value, int | float)


def private_settings(node: DictConfig, parents: tuple[Any, ...] = ()) -> Iterator[Private]:
    """Yield the settings that would differ in an empty environment, however indirectly they read it.

    A number such as a seed or a noise level is not private, since the results state it.
    """
    written: Any = OmegaConf.to_container(node)
    for key, expression in written.items():
        if isinstance(expression, dict):
            yield from private_settings(node[key], (*parents, key))
            continue
        one = Private((*parents, key), _resolved(node, key), expression)
        may_be_secret = _has_text(one.value) or one.name.startswith(_SERVICES)
        is_name = one.name in _NAMES or key == "_target_"
        if "${" in str(expression) and may_be_secret and not is_name and _without_environment(node, key) != one.value:
            yield one


def resolved(config: DictConfig) -> dict[str, Any]:
    """Return the values of all settings. The configuration may be the config.yaml of an earlier run."""
    values: Any = OmegaConf.to_container(config, resolve=True)
    return {key: value for key, value in values.items() if not str(key).endswith(FINGERPRINT)}


def public(config: DictConfig) -> dict[str, Any]:
    """Return the values of all settings, with each private one as its unresolved `${...}`."""
    values = resolved(config)
    for one in private_settings(config):
        group = values
        for key in one.keys[:-1]:
            group = group[key]
        group[one.keys[-1]] = one.expression
    return values


def concealed(lines: list[str], config: DictConfig) -> list[str]:
    """Return lines of prose with `${oc.env:NAME}` for the text of each variable that the configuration reads."""
    for name in sorted(set(re.findall(r"oc\.env:\s*(\w+)", OmegaConf.to_yaml(config)))):
        text = os.environ.get(name, "").rstrip("/")
        if any(map(str.isalpha, text)):  # A number would be mistaken for any other.
            lines = [re.sub(rf"(?<!\w){re.escape(text)}(?!\w)", f"${{oc.env:{name}}}", line) for line in lines]
    return lines


def fingerprints(config: DictConfig) -> dict[str, str]:
    """Return a hash of each private setting that can change a result, to recognise the same run on resuming."""
    counted = (one for one in private_settings(config) if one.keys[0] not in ("logger", "output_dir"))
    return {one.name + FINGERPRINT: one.fingerprint() for one in counted}
