"""Checks on what users pass in. Each failure names the value and the fix."""

import math
import numbers
import operator
import re
from collections.abc import Collection
from typing import Any

from learnfbp.system.memory import memory_limit

# Control codes, the marks that reverse the direction of text, and surrogates.
_UNPRINTABLE = re.compile("[\x00-\x08\x0a-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_UNDECODED_BYTES = range(0xDC80, 0xDD00)  # Python keeps such bytes of a file's name as these surrogates.


class InputError(ValueError):
    """An argument or a file that cannot be used. The command line prints it as one line."""


class LearnFBPWarning(UserWarning):
    """The result was computed, but an assumption behind it does not hold."""


def whole_number(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number from `least` to `most`."""
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least or (most is not None and number > most):
        bounds = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return number


def real_number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    """Return `value` as a float, if it is finite and from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not least <= float(value) <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be {bounds}, not {value!r}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    """Return `value` as a float, if it is finite and above zero."""
    if real_number(name, value) <= 0:
        raise InputError(f"{name} must be above zero, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """Return `value`, if it is a bool: a mistyped `flase` would otherwise count as true."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
    return value


def require_memory(needed: float, work: str, fix: str) -> None:
    """Refuse `work` that needs more bytes than this process may use."""
    present, whose = memory_limit()
    if needed > present:
        raise InputError(
            f"{work} would need {needed / 1e9:,.1f} GB of memory, and {whose} has {present / 1e9:.1f} GB. {fix}"
        )


def printable(text: object) -> str:
    r"""Return text with its control codes, and any bytes of a name that are not UTF-8, written as escapes.

    Example:
        >>> print(printable("a\x1b[31m Pr\udcf6be"))
        a\x1b[31m Pr\xf6be
    """

    def escaped(found: re.Match[str]) -> str:
        code = ord(found[0])
        return f"\\x{code & 0xFF:02x}" if code < 0x100 or code in _UNDECODED_BYTES else f"\\u{code:04x}"

    return _UNPRINTABLE.sub(escaped, str(text))


def needs(name: str, value: Any, attributes: Collection[str], what: str) -> None:
    """Refuse an object that lacks any of the `attributes`. `what` describes a valid object, for the message."""
    if not all(hasattr(value, attribute) for attribute in attributes):
        raise InputError(f"{name} must be {what}, not a {type(value).__name__}.")


def views_in(text: str) -> slice:
    """Return the views that a text such as `0:120` or `::4` names."""
    if not re.fullmatch(r"[0-9]*:[0-9]*(:0*[1-9][0-9]*|:)?", text):
        raise InputError(f"For views, give A:B or A:B:STEP, such as 0:120 or ::4, not {text!r}.")
    return slice(*(int(bound) if bound else None for bound in text.split(":")))
