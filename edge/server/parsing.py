"""Query strings and JSON from callers."""

from base64 import b64decode
from urllib.parse import unquote_to_bytes

import orjson

from edge.engine.types import Json
from edge.errors import ContextError


def decode(text: str) -> str:
    """Undo percent-encoding. Bytes that are not UTF-8, raw or encoded, become U+FFFD."""
    return unquote_to_bytes(text.encode(errors="surrogateescape")).decode(errors="replace")


def parse_query(query: str) -> dict[str, str]:
    """Form decoding, in which the last of a repeated name wins. It is `parse_qsl`, but faster."""
    # These are nearly all the escapes that real contexts have, and none can create a delimiter.
    query = query.replace("+", " ").replace("%5B", "[").replace("%5D", "]").replace("%40", "@")
    ascii_only = query.isascii()
    fields = {}
    for pair in query.split("&"):
        name, _, value = pair.partition("=")
        if "%" in pair or not ascii_only:
            name, value = decode(name), decode(value)
        if pair:
            fields[name] = value
    return fields


def from_base64(text: str) -> bytes:
    """Either alphabet, with or without padding."""
    standard = text.replace("-", "+").replace("_", "/").replace(" ", "+").rstrip("=")
    try:
        return b64decode(standard + "=" * (-len(standard) % 4), validate=True)
    except ValueError:
        raise ContextError("the data in the URL must be JSON in base64url") from None


def parse_object(data: bytes, max_depth: int) -> dict[str, Json]:
    """A JSON object that holds a context. No data counts as an empty object."""
    try:
        value = orjson.loads(data) if data.strip() else {}
    except orjson.JSONDecodeError as error:
        if _depth_bound(data) <= max_depth or "depth" not in error.msg:
            raise ContextError(f"the context is not valid JSON: {error}") from None
        raise _too_deep(max_depth) from None
    if not isinstance(value, dict):
        raise ContextError("the context must be a JSON object, in { }")
    if _depth_bound(data) > max_depth:
        level: list[Json] = [value]
        for _ in range(max_depth):
            members = (
                it
                for holder in level
                for it in (holder.values() if type(holder) is dict else holder)
            )
            level = [member for member in members if isinstance(member, dict | list)]
        if level:
            raise _too_deep(max_depth)
    return value


def _depth_bound(data: bytes) -> int:
    return data.count(b"{") + data.count(b"[")


def _too_deep(max_depth: int) -> ContextError:
    return ContextError(f"the context is nested deeper than limits.context_depth ({max_depth})")
