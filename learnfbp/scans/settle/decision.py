"""What every decision returns."""

from typing import Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class Decision(NamedTuple, Generic[Value]):
    """What was decided, and a sentence for the user. The sentence is empty if there is nothing to say."""

    value: Value
    note: str = ""
