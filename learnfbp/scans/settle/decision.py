"""What every decision returns."""

from typing import Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class Decision(NamedTuple, Generic[Value]):
    """What was decided, a sentence for the user, and a warning. Both are empty if there is nothing to say."""

    value: Value
    note: str = ""
    warning: str = ""
