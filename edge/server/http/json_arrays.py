"""Splits a long JSON array into its entries, a slice at a time.

A thread gives way only between two calls into a library, and one call for a million entries would
hold up every request. So the array is first cut at some of the commas between its entries.
"""

import re
from collections.abc import Iterator

import msgspec

SLICE_BYTES = 64 * 1024

_PLAIN = rb'[^\[\]{}",]*+'
_STRING = rb'"[^"]*+"'
_FLAT_OBJECT = rb'\{(?:[^\[\]{}"]++|%b){0,32}+\}' % _STRING
# Many simple values that each end in a comma are one token, which spares Python a step for each.
_VALUES = rb"(?:%b(?:%b|%b)?%b,){1,512}+" % (_PLAIN, _STRING, _FLAT_OBJECT, _PLAIN)
_TOKEN = re.compile(
    rb'(?P<values>%b)|(?P<opening>[\[{])|(?P<closing>[\]}])|%b|[^\[\]{}"]++' % (_VALUES, _STRING)
)

_split = msgspec.json.Decoder(list[msgspec.Raw]).decode


def entries_of(array: bytes) -> list[bytes]:
    """The text of each entry. Raises ValueError or RecursionError if it is not a JSON array."""
    view = memoryview(array)
    entries: list[bytes] = []
    opening = b""
    start = 0
    for comma in _commas_to_cut_at(array):
        entries += _entries_in(opening + view[start:comma] + b"]")
        opening = b"["
        start = comma + 1

    if not entries:
        return list(map(bytes, _split(array)))
    return entries + _entries_in(opening + view[start:])


def _entries_in(piece: bytes) -> list[bytes]:
    """A piece was cut at a comma, so it is not empty unless that comma was stray."""
    entries = list(map(bytes, _split(piece)))
    if not entries:
        raise ValueError("JSON is malformed: a comma has no value beside it")
    return entries


def _commas_to_cut_at(array: bytes) -> Iterator[int]:
    if len(array) <= SLICE_BYTES:
        return

    # With these escapes blanked out, each quote begins or ends a string.
    text = array.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    depth = 0
    last_cut = 0
    for token in _TOKEN.finditer(text):
        if token.lastgroup == "opening":
            depth += 1
        elif token.lastgroup == "closing":
            depth -= 1
        elif token.lastgroup == "values" and depth == 1 and token.end() - last_cut >= SLICE_BYTES:
            last_cut = token.end()
            yield last_cut - 1
