"""Finds misspelt members in a flag file.

Readers skip a member that they do not know, as vendors keep adding new ones. So `constraint` for
`constraints` turns a flag on for everyone. Only a name that is close to a known one is reported.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import TypeAlias

from edge.engine.types import Json
from edge.spelling import nearest_name

Shape: TypeAlias = dict[str, "Shape"]
"""An object's members, each with the shape of its value or of its list's entries.

An empty shape is not looked into. `ANY_NAME` stands for members that the user names.
"""

ANY_NAME = "*"
_LEAST_SIMILARITY = 0.75


def members(names: str, **nested: Shape) -> Shape:
    """The shape of an object. `names` has spaces between the members that are not looked into."""
    return {name: {} for name in names.split()} | nested


def find_misspellings(value: Json, shape: Shape, where: str = "") -> Iterator[str]:
    if isinstance(value, list):
        for index, entry in enumerate(value):
            has_name = isinstance(entry, dict) and isinstance(entry.get("name"), str)
            label = repr(entry["name"]) if has_name else index
            yield from find_misspellings(entry, shape, f"{where}[{label}]")
    if not shape or not isinstance(value, dict):
        return

    for name, member in value.items():
        place = f"{where}.{name}".removeprefix(".")
        member_shape = shape.get(name, shape.get(ANY_NAME))
        if member_shape:
            yield from find_misspellings(member, member_shape, place)
        elif member_shape is None:
            meant = _nearest(name, tuple(shape))
            if meant:
                yield f"{place} is ignored; did you mean {meant}?"


@lru_cache(maxsize=256)
def _nearest(name: str, known_names: tuple[str, ...]) -> str | None:
    return nearest_name(name, known_names, least_similarity=_LEAST_SIMILARITY)
