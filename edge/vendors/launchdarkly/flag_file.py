"""Reads a file of LaunchDarkly flags, and makes them look as the service would send them."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from edge.engine.document import Document, Section
from edge.engine.json_text import decode, encode
from edge.engine.types import Json
from edge.engine.words.wording import listed
from edge.vendors.launchdarkly.completion import completed, completed_item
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

    # A flag that is hidden from browsers in so many words needs no warning: that was a choice.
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
    flags = _completed_items(document, "flags")
    segments = _completed_items(document, "segments")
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
    return {key: completed(item, {"key": key, "version": 1}) for key, item in items.items()}


def _completed_items(document: Document, section: Section) -> dict[str, bytes]:
    items = document.section(section)
    return {key: completed_item(section, key, item) for key, item in items.items()}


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
