"""What the model's annotations say about each setting."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from msgspec import NODEFAULT, Meta, structs

from edge.config.model import CODE, PATH, SECRET, Change, Needs, OnlyFor, Settings

T = TypeVar("T")

_PLAIN_TYPE_DESCRIPTIONS = {
    bool: "true or false",
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
}


@dataclass(frozen=True)
class Setting:
    """The description of one field of a table in the model."""

    name: str
    """Its name in a config file."""
    attribute: str
    """Its name in Python, which differs where `name` is a keyword."""
    annotation: Any
    required: bool
    default: object
    container: type | None
    """`tuple` for a list, `dict` for a table whose names the user chooses."""
    table: type[Settings] | None
    """The type of the setting or of its items, if those are tables."""
    is_secret: bool
    is_path: bool
    is_code: bool
    change: Change | None
    """None if its table says that for all its settings, or if those of a table each do."""
    only_for: OnlyFor | None
    needs: Needs | None
    expectation: str
    """What a valid value is, in words that complete "must be ..."."""

    @property
    def header(self) -> str:
        """The line that opens this setting's table in TOML, for a section of the Config."""
        if self.container:
            return f"[[{self.name}]]"
        return f"[{self.name}]"


@cache
def settings_of(table: type[Settings]) -> dict[str, Setting]:
    """The table's settings by name, in the order of the model."""
    annotations = get_type_hints(table, include_extras=True)

    settings = {}
    for field in structs.fields(table):
        annotation = annotations[field.name]
        parts = list(_walk(annotation))
        container = _container_of(annotation)
        default = field.default
        if field.default_factory is not NODEFAULT:
            default = field.default_factory()

        settings[field.encode_name] = Setting(
            name=field.encode_name,
            attribute=field.name,
            annotation=annotation,
            required=field.required,
            default=default,
            container=container,
            table=_table_among(parts),
            is_secret=SECRET in parts,
            is_path=PATH in parts,
            is_code=CODE in parts,
            change=_mark_among(parts, Change),
            only_for=_mark_among(parts, OnlyFor),
            needs=_mark_among(parts, Needs),
            expectation=_describe_value(parts, container),
        )
    return settings


def _walk(annotation: Any) -> Iterator[Any]:
    """Yield an annotation, and every type, constraint and marker nested in it."""
    yield annotation

    # A Literal's arguments are values, which could be mistaken for markers.
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _walk(argument)


def _container_of(annotation: Any) -> type | None:
    if get_origin(annotation) is Annotated:
        annotation = get_args(annotation)[0]
    origin: type | None = get_origin(annotation)
    if origin in (tuple, dict):
        return origin
    return None


def _mark_among(parts: list[Any], kind: type[T]) -> T | None:
    return next((part for part in parts if isinstance(part, kind)), None)


def _table_among(parts: list[Any]) -> type[Settings] | None:
    for part in parts:
        if isinstance(part, type) and issubclass(part, Settings):
            return part
    return None


def _describe_value(parts: list[Any], container: type | None) -> str:
    item = _describe_item(parts)
    if container is tuple:
        return f"a list in [ ], with each entry {item}"
    if container is dict:
        return f"a table, with each entry {item}"
    return item


def _describe_item(parts: list[Any]) -> str:
    # From the end, so that a dict is described by its values and not by its keys.
    for part in reversed(parts):
        if isinstance(part, Meta) and part.description:
            return part.description

    for part in parts:
        if get_origin(part) is Literal:
            choices = [f'"{choice}"' for choice in get_args(part)]
            return "one of " + ", ".join(choices)

    for plain_type, description in _PLAIN_TYPE_DESCRIPTIONS.items():
        if plain_type in parts:
            return description

    return "a table"
