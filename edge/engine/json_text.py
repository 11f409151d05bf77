"""Reads and writes JSON within the memory that is left, and mends what our parsers refuse.

Where an allocation fails, `orjson.loads`, `orjson.dumps` and `msgspec.json.encode` all crash the
process. `orjson.dumps` also asks for 256 bytes for each entry of a list, and its smallest result
holds 4 KB. So JSON is written with msgspec's `encode_into`, which raises MemoryError, and orjson
is given a text only once there is room for what it will make of it. `make lint` bans the others.
"""

import codecs
import json
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import TypeAlias

import msgspec
import orjson

from edge import memory
from edge.engine.types import Json

Fragment: TypeAlias = msgspec.Raw
"""JSON that `encode` writes as it is."""

UNWRITABLE = (TypeError, UnicodeError, RecursionError)
"""What `encode` raises for a value that is no JSON, or is nested too deep."""

MAX_DEPTH = 254
"""How deep a flag or segment may be. Parsers and writers recurse, and a reply nests it further."""

SMALL_BYTES = 4096
"""A text below this size is not worth a look at the memory."""

# What Python takes for each value, and for each list or object, besides the text in it.
_BYTES_PER_VALUE = 90
_BYTES_PER_CONTAINER = 200
# orjson asks for a buffer of so many times the text, and writes only as much as the values need.
_PARSER_BUFFERS = 12
# Written JSON is copied as it grows, when it is done, and into a reply or a store.
_COPIES_WHEN_WRITTEN = 3

encode_into = msgspec.json.Encoder().encode_into
"""Writes a value into a bytearray. It is for the hot path, and makes no check of the memory."""

_CONTAINERS = frozenset({dict, list})
_encode_sorted_into = msgspec.json.Encoder(order="sorted").encode_into
_read_members = msgspec.json.Decoder(dict[str, Fragment]).decode

_HIGH = rb"\\u[dD][89abAB][0-9a-fA-F]{2}"
_LOW = rb"\\u[dD][c-fC-F][0-9a-fA-F]{2}"
_LONE_HIGH = re.compile(rb"%b(?!%b)" % (_HIGH, _LOW))
_LONE_LOW = re.compile(rb"%b(?<!%b%b)" % (_LOW, _HIGH, _LOW))

# Each step holds up every other thread, so a large text is mended in slices, of whole escapes.
_SLICE_BYTES = 64 * 1024
_SLICE = re.compile(rb"(?:[^\\]{1,64}|%b%b|\\u[^\\]{4}|\\.?){1,2048}" % (_HIGH, _LOW), re.DOTALL)


def encode(value: Json, *, sort_keys: bool = False) -> bytes:
    """Compact JSON, which takes no more memory than its length."""
    buffer = bytearray()
    if sort_keys:
        _encode_sorted_into(value, buffer)
    else:
        encode_into(value, buffer)
    if len(buffer) >= SMALL_BYTES:
        memory.require_room(len(buffer))
    return bytes(buffer)


def encode_item(item: Json) -> bytes:
    """Like `encode`, for what a vendor has sent. Raises TypeError if it is nested too deep."""
    with suppress(RecursionError):
        text = encode(item)
        if count_containers(text) <= MAX_DEPTH or not is_deeper_than(item, MAX_DEPTH):
            return text
    raise TypeError("it is nested too deep")


def as_fragment(item: bytes) -> Fragment:
    """Raises MemoryError if there is no room to write it."""
    require_room_to_write(len(item))
    return Fragment(item)


def as_fragments(items: Mapping[str, bytes]) -> dict[str, Fragment]:
    """Like `as_fragment`, for items that are written together. They come in order of key."""
    require_room_to_write(sum(map(len, items.values())))
    return {key: Fragment(items[key]) for key in sorted(items)}


def require_room_to_write(size: int) -> None:
    memory.require_room(size * _COPIES_WHEN_WRITTEN)


def decode(data: bytes | memoryview | str) -> Json:
    """Read JSON. A lack of memory is raised as that, so that it is not taken for bad data."""
    try:
        if len(data) < SMALL_BYTES:
            return orjson.loads(data)
        with memory.room_for(parsed_size(data), untouched=len(data) * _PARSER_BUFFERS):
            return orjson.loads(data)
    except orjson.JSONDecodeError as error:
        text = _as_bytes(data)
        # orjson reports a lack of memory as a fault in the JSON. It also blames memory for many
        # unclosed brackets.
        is_about_memory = "memory" in error.msg
        if is_about_memory and _is_well_formed(text):
            raise MemoryError from None

        repaired = mended(text)
        if repaired == text and is_about_memory:
            raise orjson.JSONDecodeError("it is cut short, or malformed", "", 0) from None
        if repaired == text:
            raise
    return decode(repaired)


def member_of(item: bytes, name: str) -> Json:
    """One member of an item, whose long lists are left unparsed. None if it has no such member."""
    try:
        member = _read_members(item).get(name)
    except msgspec.ValidationError:
        return None
    if member is None:
        return None
    return decode(memoryview(member))


def parsed_size(data: bytes | memoryview | str) -> int:
    """About what the text takes while it is parsed, and on the high side."""
    size = 0
    for start in range(0, len(data), _SLICE_BYTES):
        text = _as_bytes(data[start : start + _SLICE_BYTES])
        values = text.count(b",") + text.count(b":")
        # The parser copies the text. In Python, one emoji makes each character of a string take 4.
        copies = 2 if text.isascii() and b"\\u" not in text else 5
        size += len(text) * copies
        size += values * _BYTES_PER_VALUE + count_containers(text) * _BYTES_PER_CONTAINER
    return size


def count_containers(text: bytes) -> int:
    """At most how many lists and objects the text has. Counting is much quicker than a walk."""
    return text.count(b"{") + text.count(b"[")


def is_deeper_than(value: Json, max_depth: int) -> bool:
    containers = [value] if type(value) in _CONTAINERS else []
    for _ in range(max_depth):
        members: list[Json] = []
        for container in filter(None, containers):
            if type(container) is dict:
                members.extend(container.values())
            else:
                members.extend(container)
        containers = [member for member in members if type(member) in _CONTAINERS]
    return bool(containers)


def mended(data: bytes) -> bytes:
    """The text without a byte order mark, and with U+FFFD for each broken character.

    A name that was cut in the middle of an emoji ends in half a surrogate pair, or in bytes that
    are not UTF-8. The vendors' servers take that, and Go's put U+FFFD in its place. So does this.
    It is slow, and so is for text that a parser has refused.
    """
    require_room_to_write(len(data))
    chunks = (data[start : start + _SLICE_BYTES] for start in range(0, len(data), _SLICE_BYTES))
    texts = codecs.iterdecode(chunks, "utf-8", errors="replace")
    data = b"".join([text.encode() for text in texts]).removeprefix(codecs.BOM_UTF8)
    return b"".join([_without_lone_surrogates(found[0]) for found in _SLICE.finditer(data)])


def _without_lone_surrogates(data: bytes) -> bytes:
    # With an escaped backslash spelt another way, each backslash that is left begins an escape.
    respelt = data.replace(rb"\\", rb"\u005c")
    repaired = _LONE_HIGH.sub(rb"\\ufffd", respelt)
    repaired = _LONE_LOW.sub(rb"\\ufffd", repaired)
    if repaired == respelt:
        return data
    return repaired


def _as_bytes(data: bytes | memoryview | str) -> bytes:
    if isinstance(data, str):
        return data.encode(errors="replace")
    return bytes(data)


def _is_well_formed(text: bytes) -> bool:
    """This check builds no value, and so needs no memory."""
    try:
        msgspec.json.decode(text, type=Fragment)
    except (ValueError, RecursionError):
        return False
    return True


def repeated_names(text: str) -> list[str]:
    """The names that an object has more than once. The text must be JSON."""
    repeated: list[str] = []

    def note_repeats(members: list[tuple[str, object]]) -> None:
        if len(dict(members)) < len(members):
            counts = Counter(name for name, _ in members)
            repeated.extend(name for name, count in counts.items() if count > 1)

    # Only Python's own parser shows them, and it gives up on less depth than the other.
    with suppress(RecursionError):
        json.loads(text, object_pairs_hook=note_repeats)
    return repeated
