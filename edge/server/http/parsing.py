"""Query strings and JSON from callers."""

from base64 import b64decode
from itertools import repeat
from urllib.parse import unquote_to_bytes

import orjson

from edge.engine.json_text import count_containers, decode, is_deeper_than
from edge.engine.types import Json
from edge.errors import ContextError


def percent_decode(text: str) -> str:
    """Bytes that are not UTF-8, raw or encoded, become U+FFFD."""
    raw = text.encode(errors="surrogateescape")
    return unquote_to_bytes(raw).decode(errors="replace")


def parse_query(query: str) -> dict[str, str]:
    """Form decoding, in which the last of a repeated name wins. It is `parse_qsl`, but faster."""
    # These are nearly all the escapes that real contexts have, and none can create a delimiter.
    query = query.replace("+", " ").replace("%5B", "[").replace("%5D", "]").replace("%40", "@")
    is_ascii = query.isascii()

    pairs = query.split("&")
    if is_ascii and "%" not in query:
        # This loop stays in C. It fails if a pair has no "=", which is rare.
        try:
            return dict(map(str.split, pairs, repeat("="), repeat(1)))
        except ValueError:
            pass

    fields = {}
    for pair in pairs:
        if not pair:
            continue
        name, _, value = pair.partition("=")
        if "%" in pair or not is_ascii:
            if "%" in name or not is_ascii:
                name = percent_decode(name)
            if value:
                value = percent_decode(value)
        fields[name] = value
    return fields


def from_base64(text: str) -> bytes:
    """Takes either alphabet, with or without padding."""
    # A space is a plus sign that has been through form decoding.
    standard = text.replace("-", "+").replace("_", "/").replace(" ", "+").rstrip("=")
    padding = "=" * (-len(standard) % 4)
    try:
        return b64decode(standard + padding, validate=True)
    except ValueError:
        raise ContextError("the data in the URL must be JSON in base64url") from None


def parse_object(data: bytes, max_depth: int) -> dict[str, Json]:
    """Reads a JSON object that holds a context. No data counts as an empty object."""
    if not data.strip():
        return {}

    # Counting brackets is quick, and spares nearly every context a walk through its members.
    may_be_too_deep = count_containers(data) > max_depth
    try:
        value = decode(data)
    except orjson.JSONDecodeError as error:
        if may_be_too_deep and "depth" in error.msg:
            raise _too_deep(max_depth) from None
        raise ContextError(f"the context is not valid JSON: {error}") from None

    if not isinstance(value, dict):
        raise ContextError("the context must be a JSON object, in { }")
    if may_be_too_deep and is_deeper_than(value, max_depth):
        raise _too_deep(max_depth)
    return value


def _too_deep(max_depth: int) -> ContextError:
    return ContextError(f"the context is nested deeper than limits.context_depth ({max_depth})")
