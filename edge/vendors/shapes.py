"""Checks on a document's JSON, with errors that say what was expected."""

from typing import TypeVar

from edge.engine.types import Json

T = TypeVar("T")

_NAMES = {
    str: "text",
    list: "a list",
    dict: "an object",
    bool: "true or false",
    int: "a whole number",
}


def expect(value: Json, kind: type[T], what: str) -> T:
    if kind is int and type(value) is float and value.is_integer() and abs(value) < 2**63:
        value = int(value)
    if type(value) is not kind:
        raise TypeError(f"{what} is {'missing' if value is None else 'not ' + _NAMES[kind]}")
    return value


def required(item: Json, name: str, kind: type[T]) -> T:
    return expect(expect(item, dict, f"the holder of {name!r}").get(name), kind, repr(name))


def optional(item: Json, name: str, default: T) -> T:
    """A member of the default's type. Null counts as absent."""
    value = expect(item, dict, f"the holder of {name!r}").get(name)
    return default if value is None else expect(value, type(default), repr(name))


def items(item: Json, name: str) -> list[Json]:
    return optional(item, name, [])


def texts(item: Json, name: str) -> tuple[str, ...]:
    return tuple(expect(value, str, f"an entry of {name!r}") for value in items(item, name))
