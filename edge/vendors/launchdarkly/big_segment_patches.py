"""Reads the patches in which LaunchDarkly sends the members of big segments.

One patch may list a million members. They stay in the bytes that they came in, and are parsed a few
at a time, so reading a patch takes next to no memory of its own.
"""

from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple

import msgspec

from edge.engine.document import Document

# A slice holds about a thousand members.
_SLICE_BYTES = 48 * 1024
_NO_MEMBERS = msgspec.Raw(b"null")


class MemberChanges(NamedTuple):
    """Some hashes of keys, and what is to be done with them."""

    list_name: Literal["include", "exclude"]
    is_added: bool
    hashes: list[str]


class _ListChanges(msgspec.Struct):
    add: msgspec.Raw = _NO_MEMBERS
    remove: msgspec.Raw = _NO_MEMBERS


class _Changes(msgspec.Struct):
    included: _ListChanges | None = None
    excluded: _ListChanges | None = None


class Patch(msgspec.Struct, rename="camel"):
    """A change to one big segment. It must be applied right after `previous_version`."""

    segment_id: str
    version: Annotated[str, msgspec.Meta(min_length=1)]
    previous_version: str | None = None
    changes: _Changes | None = None

    def slices(self) -> Iterator[MemberChanges]:
        """Raises ValueError on reaching something that is not a list of hashes."""
        changes = self.changes or _Changes()
        if changes.included:
            yield from _slices_of("include", changes.included)
        if changes.excluded:
            yield from _slices_of("exclude", changes.excluded)


def read_patches(data: bytes | bytearray | str) -> list[Patch]:
    """Raises ValueError."""
    patches: list[Patch] | None = msgspec.json.decode(data, type=list[Patch] | None)
    return patches or []


def has_big_segments(document: Document) -> bool:
    # Items are kept as compact JSON, and a quote inside a text would be escaped.
    return any(b'"unbounded":true' in segment for segment in document.segments.values())


def _slices_of(
    list_name: Literal["include", "exclude"], changes: _ListChanges
) -> Iterator[MemberChanges]:
    for hashes in _in_slices(changes.add):
        yield MemberChanges(list_name, is_added=True, hashes=hashes)
    for hashes in _in_slices(changes.remove):
        yield MemberChanges(list_name, is_added=False, hashes=hashes)


def _in_slices(array: msgspec.Raw) -> Iterator[list[str]]:
    """The array is cut at commas, of which a hash has none."""
    text = memoryview(array)
    if len(text) <= _SLICE_BYTES:
        yield msgspec.json.decode(text, type=list[str] | None) or []
        return

    # The array's brackets are dropped, as each slice gets its own.
    text = text[1:-1]
    while text:
        piece = bytes(text[:_SLICE_BYTES])
        if len(text) > _SLICE_BYTES and b"," in piece:
            piece = piece.rpartition(b",")[0]
        yield msgspec.json.decode(b"[%b]" % piece, type=list[str])
        text = text[len(piece) + 1 :]
