"""Reads LaunchDarkly's flags and segments: whole, from a file, or changed by a stream event.

A deleted item leaves a tombstone in the document's extras. That holds the item's last version,
so that an older update which arrives late cannot bring the item back.
"""

import logging
from dataclasses import replace

from edge.dialects.launchdarkly import tombstone_key, version_of
from edge.engine.document import Document, Section
from edge.engine.json_text import decode, encode, encode_item
from edge.engine.types import Json
from edge.vendors.shapes import expect, optional, required
from edge.vendors.unparsed import Unparsed, entries_unparsed, opened, parsed

log = logging.getLogger(__name__)

_SECTIONS: tuple[Section, ...] = ("flags", "segments")


def read(payload: Json) -> Document:
    payload = expect(opened(payload, *_SECTIONS), dict, "the document")
    required(payload, "flags", dict)

    encoded: dict[Section, dict[str, bytes]] = {"flags": {}, "segments": {}}
    tombstones = {}
    for section in _SECTIONS:
        items: dict[str, Json] = optional(payload, section, {})
        for key, entry in items.items():
            item = parsed(entry)
            if not isinstance(item, dict):
                log.warning("skipped %r in LaunchDarkly's %s, as it is not an object", key, section)
            elif item.get("deleted") is not True:
                encoded[section][key] = encode_item(item)
            elif type(item.get("version")) is int:
                tombstones[tombstone_key(section, key)] = encode(item["version"])

    return Document(encoded["flags"], encoded["segments"], extras=tombstones)


def apply(document: Document | None, event: str, data: str) -> Document | None:
    """The document after a stream event, or None if the event is to be ignored."""
    if event not in ("put", "patch", "delete"):
        return None

    if event == "put":
        members = expect(entries_unparsed(Unparsed(data)), dict, "the event")
        state = opened(members.get("data"), *_SECTIONS)
        return read(expect(state, dict, "'data'"))

    payload = decode(data)
    if document is None:
        raise ValueError("the stream began with a change, not with the whole state")

    path = required(payload, "path", str)
    item = required(payload, "data", dict) if event == "patch" else payload | {"deleted": True}

    for section in _SECTIONS:
        prefix = f"/{section}/"
        if path.startswith(prefix):
            return _with_item(document, section, key=path.removeprefix(prefix), item=item)
    return None


def _with_item(document: Document, section: Section, *, key: str, item: Json) -> Document | None:
    """The document with an item added, changed or deleted, or None if the item is not newer."""
    version = required(item, "version", int)
    if version <= version_of(document, section, key):
        return None

    items = dict(document.section(section))
    tombstones = dict(document.extras)
    if item.get("deleted") is True:
        items.pop(key, None)
        tombstones[tombstone_key(section, key)] = encode(version)
    else:
        items[key] = encode_item(item)
        tombstones.pop(tombstone_key(section, key), None)

    if section == "flags":
        return replace(document, flags=items, extras=tombstones)
    return replace(document, segments=items, extras=tombstones)
