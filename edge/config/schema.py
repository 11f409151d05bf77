"""What the model's annotations say about each setting."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal, get_args, get_origin, get_type_hints

from msgspec import Meta, structs

from edge.config.model import CODE, PATH, SECRET, Settings

_PLAIN_TYPES = {
    bool: "true or false",
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
}


@dataclass(frozen=True)
class Setting:
    name: str
    attribute: str
    annotation: Any
    required: bool
    container: type | None
    """`tuple` for a list, `dict` for a table with free names."""
    table: type[Settings] | None
    """The type of the setting or of its items, if those are tables."""
    is_secret: bool
    is_path: bool
    is_code: bool
    expectation: str


@cache
def settings_of(table: type[Settings]) -> dict[str, Setting]:
    hints = get_type_hints(table, include_extras=True)
    found = {}
    for field in structs.fields(table):
        annotation = hints[field.name]
        parts = list(_parts(annotation))
        container = get_origin(annotation) if get_origin(annotation) in (tuple, dict) else None
        found[field.encode_name] = Setting(
            name=field.encode_name,
            attribute=field.name,
            annotation=annotation,
            required=field.required,
            container=container,
            table=next((part for part in parts if type(part) is type(Settings)), None),
            is_secret=SECRET in parts,
            is_path=PATH in parts,
            is_code=CODE in parts,
            expectation=_expectation(parts, container),
        )
    return found


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _parts(argument)


def _expectation(parts: list[Any], container: type | None) -> str:
    described = [part.description for part in parts if isinstance(part, Meta) and part.description]
    choices = [
        "one of " + ", ".join(f'"{choice}"' for choice in get_args(part))
        for part in parts
        if get_origin(part) is Literal
    ]
    plain = [words for kind, words in _PLAIN_TYPES.items() if kind in parts]
    item = [*reversed(described), *choices, *plain, "a table"][0]
    if container is None:
        return item
    return f"a {'list in [ ]' if container is tuple else 'table'}, with each entry {item}"
