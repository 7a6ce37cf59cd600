"""The result of an automatic choice: a value, with words for the user."""

from typing import Any, Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class Decision(NamedTuple, Generic[Value]):
    """A chosen value, with a note and a warning for the user. Either text may be empty."""

    value: Value
    note: str = ""
    warning: str = ""


def together(value: Value, *parts: Decision[Any]) -> Decision[Value]:
    """Return a value with the notes and the warnings of several decisions."""
    notes, warnings = ([part.note for part in parts], [part.warning for part in parts])
    return Decision(value, "\n".join(filter(None, notes)), "\n".join(filter(None, warnings)))
