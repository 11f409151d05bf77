"""Reads the members of a document's JSON, and checks their types.

A wrong type raises a TypeError that says what was expected. Operators see that message.
"""

from typing import TypeVar

from edge.engine.types import Json

T = TypeVar("T")

_TYPE_NAMES = {
    str: "text",
    list: "a list",
    dict: "an object",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
}
_INT64_LIMIT = 2**63


def expect(value: Json, kind: type[T], description: str) -> T:
    """The value, which must be of exactly this type. JSON's 1.0 counts as a whole number."""
    if kind is int and type(value) is float and value.is_integer() and abs(value) < _INT64_LIMIT:
        value = int(value)

    if type(value) is kind:
        return value
    if value is None:
        raise TypeError(f"{description} is missing")
    raise TypeError(f"{description} is not {_TYPE_NAMES[kind]}")


def required(holder: Json, name: str, kind: type[T]) -> T:
    """A member that must be present, and of this type."""
    members = expect(holder, dict, f"the holder of {name!r}")
    return expect(members.get(name), kind, repr(name))


def optional(holder: Json, name: str, default: T) -> T:
    """A member of the default's type. Null counts as absent."""
    members = expect(holder, dict, f"the holder of {name!r}")
    value = members.get(name)
    if value is None:
        return default
    return expect(value, type(default), repr(name))


def optional_list(holder: Json, name: str) -> list[Json]:
    """A member that is a list. An absent one is empty."""
    return optional(holder, name, [])


def optional_texts(holder: Json, name: str) -> tuple[str, ...]:
    """A member that is a list of strings. An absent one is empty."""
    entries = optional_list(holder, name)
    description = f"an entry of {name!r}"
    return tuple(expect(entry, str, description) for entry in entries)


def wrong_type(value: Json, wanted: type) -> TypeError:
    """The error for an override that is not of its flag's type."""
    advice = ""
    if wanted is str:
        advice = "; put the value in quotes"
    elif isinstance(value, str):
        advice = ", without quotes"
    return TypeError(f"the flag takes {_TYPE_NAMES[wanted]}{advice}")
