"""Reads a file of LaunchDarkly flags, and makes them look as the service would send them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from edge.engine.document import Document, decode, encode
from edge.engine.types import Json
from edge.engine.wording import listed
from edge.vendors.launchdarkly.document import read
from edge.vendors.misspellings import ANY_NAME, find_misspellings, members
from edge.vendors.shapes import expect, optional

_CLAUSE = members("contextKind attribute op values negate")
_ROLLOUT = members(
    "kind seed bucketBy contextKind", variations=members("variation weight untracked")
)
_TARGET = members("contextKind values variation")
_FLAG = members(
    "key version on salt variations offVariation clientSide deleted "
    "trackEvents trackEventsFallthrough debugEventsUntilDate",
    clientSideAvailability=members("usingEnvironmentId usingMobileKey"),
    prerequisites=members("key variation"),
    targets=_TARGET,
    contextTargets=_TARGET,
    rules=members("id variation trackEvents", clauses=_CLAUSE, rollout=_ROLLOUT),
    fallthrough=members("variation", rollout=_ROLLOUT),
)
_SEGMENT = members(
    "key version salt included excluded deleted unbounded unboundedContextKind generation",
    includedContexts=_TARGET,
    excludedContexts=_TARGET,
    rules=members("id weight bucketBy rolloutContextKind", clauses=_CLAUSE),
)
_FILE = members("flagValues", flags={ANY_NAME: _FLAG}, segments={ANY_NAME: _SEGMENT})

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


def read_file(payload: Json) -> Document:
    """Also takes `flagValues`, which gives flags as bare values, and items without a version."""
    expect(payload, dict, "the file")
    if payload.keys().isdisjoint(_FILE):
        raise ValueError("it has none of flags, flagValues and segments")

    flags: dict[str, Json] = optional(payload, "flags", {})
    segments: dict[str, Json] = optional(payload, "segments", {})
    flag_values: dict[str, Json] = optional(payload, "flagValues", {})

    duplicates = flags.keys() & flag_values.keys()
    if duplicates:
        raise ValueError(f"{min(duplicates)!r} is in both flags and flagValues")

    fixed_flags = {key: _fixed_flag(value) for key, value in flag_values.items()}
    completed = {
        "flags": _with_keys_and_versions(flags | fixed_flags),
        "segments": _with_keys_and_versions(segments),
    }
    return read(completed)


def find_mistakes(payload: Json) -> Iterator[str]:
    yield from find_misspellings(payload, _FILE)

    # A flag that says "no" has been thought about.
    flags: dict[str, Json] = optional(payload, "flags", {})
    unmarked = [
        key
        for key, flag in flags.items()
        if isinstance(flag, dict) and not flag.keys() & {"clientSide", "clientSideAvailability"}
    ]
    if unmarked:
        yield (
            f"browsers will not see {listed(unmarked)}; to show a flag to them, give it "
            '"clientSide": true, or else false to end this warning'
        )


def prepare_to_serve(document: Document, served: Document) -> Document:
    """Gives each item every member, and a higher version if it differs from the one served.

    Without that, an SDK would not tell its listeners of an edit.
    """
    flags = _completed_items(document.flags, _FLAG_DEFAULTS)
    segments = _completed_items(document.segments, _SEGMENT_DEFAULTS)
    return replace(
        document,
        flags=_with_rising_versions(served.flags, flags),
        segments=_with_rising_versions(served.segments, segments),
    )


def _fixed_flag(value: Json) -> Json:
    """A flag that gives everyone this value, and that every kind of key can see."""
    return {
        "on": True,
        "variations": [value],
        "fallthrough": {"variation": 0},
        "clientSide": True,
        "clientSideAvailability": {"usingEnvironmentId": True, "usingMobileKey": True},
    }


def _with_keys_and_versions(items: dict[str, Json]) -> dict[str, Json]:
    return {key: _completed(item, {"key": key, "version": 1}) for key, item in items.items()}


def _completed_items(items: Mapping[str, bytes], defaults: Mapping[str, Json]) -> dict[str, bytes]:
    return {key: encode(_completed(decode(item), defaults)) for key, item in items.items()}


def _completed(item: Json, defaults: Mapping[str, Json]) -> Json:
    """What is of the wrong type stays as it is, for the evaluator to report."""
    if not isinstance(item, dict):
        return item

    completed = dict(defaults) | item
    for name, default in defaults.items():
        value = item.get(name)
        if value is None:
            completed[name] = [] if isinstance(default, list) else default
        elif isinstance(value, list) and isinstance(default, list) and default:
            completed[name] = [_completed(entry, default[0]) for entry in value]
    return completed


def _with_rising_versions(
    before: Mapping[str, bytes], after: Mapping[str, bytes]
) -> dict[str, bytes]:
    items = dict(after)
    for key in before.keys() & after.keys():
        if before[key] != after[key]:
            items[key] = _with_rising_version(before[key], after[key])
    return items


def _with_rising_version(before: bytes, after: bytes) -> bytes:
    served_version = decode(before)["version"]
    item = decode(after)
    if type(served_version) is not int or type(item["version"]) is not int:
        return after
    if item["version"] > served_version:
        return after

    item["version"] = served_version
    if encode(item) == before:
        return before
    item["version"] += 1
    return encode(item)
