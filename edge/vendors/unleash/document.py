"""Unleash's features document, and the delta events that change it."""

import logging

import orjson

from edge.engine.document import Document, encode
from edge.engine.types import Json
from edge.vendors.base import NoStreamError
from edge.vendors.shapes import expect, items, optional, required

log = logging.getLogger(__name__)


def read(payload: Json) -> Document:
    if isinstance(payload, dict) and "events" in payload:
        return _after(Document(), required(payload, "events", list))
    return Document(
        flags=_by_id(
            required(expect(payload, dict, "the document"), "features", list), "name", str
        ),
        segments=_by_id(items(payload, "segments"), "id", int),
    )


def read_file(payload: Json) -> Document:
    """Also takes Unleash Edge's short form: `{"<flag>": {"enabled": true, "variant": "<name>"}}`."""
    if isinstance(payload, dict) and all(
        isinstance(it, dict) and "enabled" in it for it in payload.values()
    ):
        payload = {"features": [_from_short_form(name, entry) for name, entry in payload.items()]}
    return read(payload)


def _from_short_form(name: str, entry: Json) -> Json:
    variants = (
        [{"name": variant, "weight": 1000}] if (variant := optional(entry, "variant", "")) else []
    )
    enabled = required(entry, "enabled", bool)
    return {
        "name": name,
        "enabled": enabled,
        "project": "default",
        "strategies": [],
        "variants": variants,
    }


def apply(document: Document | None, event: str, data: str) -> Document | None:
    if event == "fetch-mode" and data.strip() == "polling":
        raise NoStreamError("the upstream has asked to be polled")
    if event not in ("unleash-connected", "unleash-updated"):
        return None
    payload = expect(orjson.loads(data), dict, "the event")
    if "events" not in payload:
        return read(payload)
    return _after(document, required(payload, "events", list))


def _after(document: Document | None, events: list[Json]) -> Document:
    if document is None and not any(
        required(event, "type", str) == "hydration" for event in events
    ):
        raise ValueError("the stream began with changes, not with the whole state")
    flags, segments = (dict(document.flags), dict(document.segments)) if document else ({}, {})
    for event in events:
        match required(event, "type", str):
            case "hydration":
                flags = _by_id(required(event, "features", list), "name", str)
                segments = _by_id(items(event, "segments"), "id", int)
            case "feature-updated":
                flags[required(event["feature"], "name", str)] = encode(event["feature"])
            case "feature-removed":
                flags.pop(required(event, "featureName", str), None)
            case "segment-updated":
                segments[str(required(event["segment"], "id", int))] = encode(event["segment"])
            case "segment-removed":
                segments.pop(str(required(event, "segmentId", int)), None)
            case unknown:
                log.warning("skipped an Unleash event of the unknown type %r", unknown)
    return Document(flags, segments)


def _by_id(entries: list[Json], name: str, kind: type) -> dict[str, bytes]:
    found = {}
    for entry in entries:
        try:
            found[str(required(entry, name, kind))] = encode(entry)
        except TypeError as error:
            log.warning("skipped an entry of the Unleash document, as %s", error)
    return found
