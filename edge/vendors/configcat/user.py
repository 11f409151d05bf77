"""How ConfigCat's JavaScript SDK reads a user. A parser's None makes the condition undecidable."""

import re

import orjson

from edge.dialects.configcat import IDENTIFIER
from edge.dialects.javascript import as_text
from edge.engine.tree import Attribute, Bucket
from edge.engine.types import Context, Json
from edge.vendors.operands import VersionKey, sha1_prefix, version_key

# What JavaScript's trim() removes, which is not quite what Python's strip() does.
WHITESPACE = "\t\n\v\f\r \xa0\u1680\u2028\u2029\u202f\u205f\u3000\ufeff" + "".join(
    map(chr, range(0x2000, 0x200B))
)

_sha1 = sha1_prefix(28)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|Infinity)", re.ASCII)


def attribute(name: str) -> Attribute:
    return Attribute(name, _read, name)


def _read(context: Context, name: str) -> Json:
    value = context.attributes.get(name)
    return None if value == "" else value


def _is_text_list(value: Json) -> bool:
    return type(value) is list and all(type(item) is str for item in value)


def text(raw: Json) -> tuple[str]:
    return (orjson.dumps(raw).decode() if _is_text_list(raw) else as_text(raw),)


def number(raw: Json) -> tuple[float, ...] | None:
    if type(raw) is not str:
        return (float(raw),) if type(raw) in (int, float) else None
    trimmed = raw.replace(",", ".").strip(WHITESPACE)
    if trimmed == "NaN":
        # A number, but one that no comparison matches.
        return ()
    return (float(trimmed),) if _NUMBER.fullmatch(trimmed) else None


def version(raw: Json) -> tuple[VersionKey] | None:
    parsed = version_key(raw.strip(WHITESPACE).removeprefix("v")) if type(raw) is str else None
    return None if parsed is None else (parsed,)


def array(raw: Json) -> list[str] | None:
    try:
        value = orjson.loads(raw) if type(raw) is str else raw
    except orjson.JSONDecodeError:
        return None
    return value if _is_text_list(value) else None


def bucket(flag: str, name: str) -> Bucket:
    return Bucket(Attribute(name, _bucket_key, name), _sha1, flag.encode(), 0, 100)


def _bucket_key(context: Context, name: str) -> bytes | None:
    value = context.attributes.get(name)
    if value is None:
        return b"" if name == IDENTIFIER and context.attributes else None
    return text(value)[0].encode()
