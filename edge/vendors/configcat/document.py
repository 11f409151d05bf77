"""Reads ConfigCat's config_v6, and its simplified file.

A config has three members: `f` for its settings (ConfigCat's word for flags), `s` for its
segments, and `p` for its preferences. Rules refer to a segment by its position in `s`.
"""

from collections.abc import Iterator

from edge.engine.document import Document
from edge.engine.json_text import encode_item
from edge.engine.types import Json
from edge.vendors.configcat.values import SETTING_TYPES
from edge.vendors.misspellings import ANY_NAME, find_misspellings, members
from edge.vendors.shapes import expect, optional, optional_list
from edge.vendors.unparsed import opened, parsed

_USER_CONDITION = members("a c s d l")
_CONDITION = members("", u=_USER_CONDITION, s=members("s c"), p=members("f c v"))
_RULE = members("", c=_CONDITION, s=members("v i"), p=members("p v i"))
_SETTING = members("t v i a", r=_RULE, p=members("p v i"))
_FILE = members("flags p", f={ANY_NAME: _SETTING}, s=members("n", r=_USER_CONDITION))


def read(payload: Json) -> Document:
    config = expect(opened(payload, "f", "s"), dict, "the config")
    if "f" not in config and "p" not in config:
        raise ValueError("it has neither settings (f) nor preferences (p)")
    settings: dict[str, Json] = optional(config, "f", {})
    preferences: dict[str, Json] = optional(config, "p", {})

    flags = {}
    for key, entry in settings.items():
        setting = parsed(entry)
        if setting is not None:
            flags[key] = _encode_without_nulls(setting)

    segments = {}
    for index, segment in enumerate(optional_list(config, "s")):
        segments[str(index)] = _encode_without_nulls(parsed(segment))

    extras = {}
    for name, preference in preferences.items():
        if preference is not None:
            extras[name] = encode_item(preference)

    return Document(flags, segments, extras)


def read_file(payload: Json) -> Document:
    """Also takes the simplified form: `{"flags": {"<key>": <value>}}`."""
    if "flags" not in expect(payload, dict, "the file"):
        return read(payload)

    values = expect(payload["flags"], dict, "'flags'")
    settings = {key: _fixed_setting(key, value) for key, value in values.items()}
    return read({"f": settings})


def find_file_mistakes(payload: Json) -> Iterator[str]:
    return find_misspellings(payload, _FILE)


def _fixed_setting(key: str, value: Json) -> Json:
    """A setting that gives everyone this value."""
    for type_number, setting_type in SETTING_TYPES.items():
        if type(value) is setting_type.python_type:
            return {"t": type_number, "v": {setting_type.member: value}}
    raise TypeError(f"the value of {key!r} is not true, false, text or a number")


def _encode_without_nulls(item: Json) -> bytes:
    # ConfigCat's Go tools write null for what is absent, and its Python SDK cannot load that.
    encoded = encode_item(item)
    if b":null" in encoded:
        return encode_item(_without_nulls(item))
    return encoded


def _without_nulls(value: Json) -> Json:
    if isinstance(value, list):
        return [_without_nulls(entry) for entry in value]
    if not isinstance(value, dict):
        return value

    members = {}
    for name, member in value.items():
        if member is not None:
            members[name] = _without_nulls(member)
    return members
