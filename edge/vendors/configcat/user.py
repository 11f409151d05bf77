"""Reads a user's attributes as ConfigCat's JavaScript SDK does.

Each `parse_` function is a Test's parser: it gives the values to match. When it gives None, the
condition is undecidable, which means neither true nor false.
"""

import re

import orjson

from edge.dialects.configcat import IDENTIFIER
from edge.dialects.javascript import as_text
from edge.engine.json_text import decode, encode
from edge.engine.tree import Attribute, Bucket
from edge.engine.types import Context, Json
from edge.vendors.operands import VersionKey, sha1_prefix_hash, version_key

BUCKET_SCALE = 100

# What JavaScript's trim() removes, which is not quite what Python's strip() does.
_WHITESPACE = (
    "\t\n\v\f\r \xa0\u1680\u2028\u2029\u202f\u205f\u3000\ufeff"
    "\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a"
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|Infinity)", re.ASCII)

_bucket_hash = sha1_prefix_hash(bits=28)


def attribute(name: str) -> Attribute:
    """The attribute as a condition reads it: an empty string counts as missing."""
    return Attribute(name, _read_attribute, name)


def _read_attribute(context: Context, name: str) -> Json:
    value = context.attributes.get(name)
    if value == "":
        return None
    return value


def parse_text(raw: Json) -> tuple[str]:
    if _is_text_list(raw):
        return (encode(raw).decode(),)
    return (as_text(raw),)


def parse_number(raw: Json) -> tuple[float, ...] | None:
    if type(raw) is not str:
        if type(raw) in (int, float):
            return (float(raw),)
        return None

    trimmed = raw.replace(",", ".").strip(_WHITESPACE)
    if trimmed == "NaN":
        # NaN counts as a number, but one that no comparison matches.
        return ()
    if _NUMBER.fullmatch(trimmed):
        return (float(trimmed),)
    return None


def parse_version(raw: Json) -> tuple[VersionKey] | None:
    if type(raw) is not str:
        return None

    version = version_key(raw.strip(_WHITESPACE).removeprefix("v"))
    if version is None:
        return None
    return (version,)


def parse_array(raw: Json) -> list[str] | None:
    """A list of strings, given either as it is or as JSON text."""
    value: list[str] = raw
    if type(raw) is str:
        try:
            value = decode(raw)
        except orjson.JSONDecodeError:
            return None

    if _is_text_list(value):
        return value
    return None


def _is_text_list(value: Json) -> bool:
    return type(value) is list and all(type(entry) is str for entry in value)


def bucket(setting_key: str, attribute_name: str) -> Bucket:
    """The bucket for a setting's percentage options."""
    return Bucket(
        attribute=Attribute(attribute_name, _read_bucket_key, attribute_name),
        hash=_bucket_hash,
        salt=setting_key.encode(),
        seed=0,
        scale=BUCKET_SCALE,
    )


def _read_bucket_key(context: Context, name: str) -> bytes | None:
    value = context.attributes.get(name)
    if value is not None:
        (text,) = parse_text(value)
        return text.encode()

    # A user without an identifier has an empty one. Without attributes, there is no user at all.
    if name == IDENTIFIER and context.attributes:
        return b""
    return None
