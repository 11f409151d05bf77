"""Gives a flag or segment every member that an SDK may insist on."""

from collections.abc import Mapping

from edge.engine.document import Section
from edge.engine.json_text import decode, encode
from edge.engine.types import Json

# Some SDKs, such as Rust's, refuse all the flags if one lacks a member. These are the values that
# the others assume. A list's entry here gives the defaults of each entry in that list.
_CLAUSE_DEFAULTS = {"attribute": "", "values": [], "negate": False}
_TARGET_DEFAULTS = {"values": [], "variation": 0}
_FLAG_DEFAULTS = {
    "on": False,
    "salt": "",
    "variations": [],
    "offVariation": None,
    "fallthrough": {},
    "prerequisites": [{"variation": 0}],
    "targets": [_TARGET_DEFAULTS],
    "contextTargets": [_TARGET_DEFAULTS],
    "rules": [{"id": "", "trackEvents": False, "clauses": [_CLAUSE_DEFAULTS]}],
    "clientSide": False,
    "trackEvents": False,
    "trackEventsFallthrough": False,
    "debugEventsUntilDate": None,
    "deleted": False,
}
_SEGMENT_DEFAULTS = {
    "salt": "",
    "included": [],
    "excluded": [],
    "includedContexts": [{"values": []}],
    "excludedContexts": [{"values": []}],
    "rules": [{"id": "", "clauses": [_CLAUSE_DEFAULTS]}],
    "deleted": False,
}


def completed_item(section: Section, key: str, text: bytes) -> bytes:
    defaults = _FLAG_DEFAULTS if section == "flags" else _SEGMENT_DEFAULTS
    return encode(completed(decode(text), {"key": key, "version": 0, **defaults}))


def completed(item: Json, defaults: Mapping[str, Json]) -> Json:
    """What is of the wrong type stays as it is, for the evaluator to report."""
    if not isinstance(item, dict):
        return item

    filled = dict(defaults) | item
    for name, default in defaults.items():
        value = item.get(name)
        if value is None:
            filled[name] = [] if isinstance(default, list) else default
        elif isinstance(value, list) and isinstance(default, list) and default:
            filled[name] = [completed(entry, default[0]) for entry in value]
    return filled
