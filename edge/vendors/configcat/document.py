"""ConfigCat's config_v6, and its simplified file."""

from edge.engine.document import Document, encode
from edge.engine.types import Json
from edge.vendors.shapes import expect, items, optional

_SIMPLE_TYPES = {bool: (0, "b"), str: (1, "s"), int: (2, "i"), float: (3, "d")}


def read(payload: Json) -> Document:
    if not expect(payload, dict, "the config").keys() & {"f", "p"}:
        raise ValueError("it has neither settings (f) nor preferences (p)")
    settings: dict[str, Json] = optional(payload, "f", {})
    preferences: dict[str, Json] = optional(payload, "p", {})
    return Document(
        flags={key: _compact(setting) for key, setting in settings.items() if setting is not None},
        segments={
            str(index): _compact(segment) for index, segment in enumerate(items(payload, "s"))
        },
        extras={name: encode(value) for name, value in preferences.items() if value is not None},
    )


def read_file(payload: Json) -> Document:
    if "flags" not in expect(payload, dict, "the file"):
        return read(payload)
    settings = {}
    for key, value in expect(payload["flags"], dict, "'flags'").items():
        if type(value) not in _SIMPLE_TYPES:
            raise TypeError(f"the value of {key!r} is not true, false, text or a number")
        kind, member = _SIMPLE_TYPES[type(value)]
        settings[key] = {"t": kind, "v": {member: value}}
    return read({"f": settings})


def _compact(item: Json) -> bytes:
    encoded = encode(item)
    # ConfigCat's Go tools write null for what is absent, and its Python SDK cannot load that.
    return encode(_without_nulls(item)) if b":null" in encoded else encoded


def _without_nulls(value: Json) -> Json:
    if isinstance(value, dict):
        return {
            name: _without_nulls(member) for name, member in value.items() if member is not None
        }
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value
