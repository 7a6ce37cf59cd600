"""What every decision returns."""

from typing import Any, Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class Decision(NamedTuple, Generic[Value]):
    """What was decided, a sentence for the user, and a warning. Both are empty if there is nothing to say."""

    value: Value
    note: str = ""
    warning: str = ""


def together(value: Value, *parts: Decision[Any]) -> Decision[Value]:
    """Return a value with the notes and the warnings of several decisions."""
    notes, warnings = ([part.note for part in parts], [part.warning for part in parts])
    return Decision(value, "\n".join(filter(None, notes)), "\n".join(filter(None, warnings)))
