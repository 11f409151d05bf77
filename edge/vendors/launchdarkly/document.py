"""LaunchDarkly's flags and segments: whole, from a file, or changed by a stream event."""

import logging
from dataclasses import replace

import orjson

from edge.dialects.launchdarkly import tombstone_key, version_of
from edge.engine.document import Document, Section, encode
from edge.engine.types import Json
from edge.vendors.shapes import expect, optional, required

log = logging.getLogger(__name__)

_SECTIONS: tuple[Section, ...] = ("flags", "segments")


def read(payload: Json) -> Document:
    required(expect(payload, dict, "the document"), "flags", dict)
    kept: dict[Section, dict[str, bytes]] = {"flags": {}, "segments": {}, "extras": {}}
    for section in _SECTIONS:
        given: dict[str, Json] = optional(payload, section, {})
        for key, item in given.items():
            if not isinstance(item, dict):
                log.warning("skipped %r in LaunchDarkly's %s, as it is not an object", key, section)
            elif item.get("deleted") is not True:
                kept[section][key] = encode(item)
            elif type(item.get("version")) is int:
                kept["extras"][tombstone_key(section, key)] = encode(item["version"])
    return Document(kept["flags"], kept["segments"], kept["extras"])


def read_file(payload: Json) -> Document:
    if not expect(payload, dict, "the file").keys() & {"flags", "flagValues", "segments"}:
        raise ValueError("it has none of flags, flagValues and segments")
    given: dict[str, dict[str, Json]] = {
        name: optional(payload, name, {}) for name in (*_SECTIONS, "flagValues")
    }
    if twice := given["flags"].keys() & given["flagValues"].keys():
        raise ValueError(f"{min(twice)!r} is in both flags and flagValues")
    given["flags"] = given["flags"] | {
        key: _fixed(value) for key, value in given["flagValues"].items()
    }
    return read(
        {name: {key: _completed(key, it) for key, it in given[name].items()} for name in _SECTIONS}
    )


def _completed(key: str, item: Json) -> Json:
    return {"key": key, "version": 1, **item} if isinstance(item, dict) else item


def _fixed(value: Json) -> Json:
    everyone = {"usingEnvironmentId": True, "usingMobileKey": True}
    return {
        "on": True,
        "variations": [value],
        "fallthrough": {"variation": 0},
        "salt": "",
        "clientSideAvailability": everyone,
    }


def apply(document: Document | None, event: str, data: str) -> Document | None:
    if event not in ("put", "patch", "delete"):
        return None
    payload = orjson.loads(data)
    if event == "put":
        return read(required(payload, "data", dict))
    if document is None:
        raise ValueError("the stream began with a change, not with the whole state")
    path = required(payload, "path", str)
    item = required(payload, "data", dict) if event == "patch" else payload | {"deleted": True}
    for section in _SECTIONS:
        if path.startswith(f"/{section}/"):
            return _upserted(document, section, path.removeprefix(f"/{section}/"), item)
    return None


def _upserted(document: Document, section: Section, key: str, item: Json) -> Document | None:
    version = required(item, "version", int)
    if version <= version_of(document, section, key):
        return None
    items, extras = dict(document.section(section)), dict(document.extras)
    if item.get("deleted") is True:
        items.pop(key, None)
        extras[tombstone_key(section, key)] = encode(version)
    else:
        items[key] = encode(item)
        extras.pop(tombstone_key(section, key), None)
    changes: dict[str, dict[str, bytes]] = {section: items, "extras": extras}
    return replace(document, **changes)
