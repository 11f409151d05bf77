"""Divides a report between an environment and the one that it borrows flags from."""

from collections.abc import Set
from dataclasses import replace
from typing import NamedTuple

import msgspec

from edge.engine.json_text import encode
from edge.environment.usage import AppCounts, Usage

_Members = dict[str, msgspec.Raw]


class Divided(NamedTuple):
    own: Usage
    lenders: Usage


class _Event(msgspec.Struct):
    """What says which flags one of LaunchDarkly's events is about."""

    kind: str
    key: str = ""
    features: _Members | None = None


def divide(usage: Usage, borrowed: Set[str], *, is_same_vendor: bool) -> Divided:
    """What is about a flag goes to where that flag lives.

    The rest, such as the conversions that an experiment is judged by, goes to both: each upstream
    takes what it understands. Two of one vendor would both take it, so then the lender gets none.
    """
    own = replace(usage, counts=[], events=[])
    lenders = replace(usage, counts=[], events=[], refused=[])
    if is_same_vendor:
        lenders = Usage(sender=usage.sender)

    for counts in usage.counts:
        own_counts = AppCounts(counts.app, counts.time, by_flag={})
        lenders_counts = AppCounts(counts.app, counts.time, by_flag={})
        for name, count in counts.by_flag.items():
            share = lenders_counts if name in borrowed else own_counts
            share.by_flag[name] = count
        own.counts.append(own_counts)
        if lenders_counts.by_flag:
            lenders.counts.append(lenders_counts)

    for text in usage.events:
        event = _read_event(text)
        if event.kind == "summary" and event.features and not borrowed.isdisjoint(event.features):
            own.events += _summary_of(text, event.features, event.features.keys() - borrowed)
            lenders.events += _summary_of(text, event.features, event.features.keys() & borrowed)
        elif event.kind in ("feature", "debug") and event.key in borrowed:
            lenders.events.append(text)
        else:
            own.events.append(text)
            if event.kind not in ("summary", "feature", "debug") and not is_same_vendor:
                lenders.events.append(text)

    return Divided(own, lenders)


def _read_event(text: bytes) -> _Event:
    try:
        return msgspec.json.decode(text, type=_Event)
    except (msgspec.DecodeError, RecursionError):
        return _Event(kind="unknown")


def _summary_of(text: bytes, features: _Members, names: Set[str]) -> list[bytes]:
    """The summary event with only these flags, or nothing if there are none."""
    if not names:
        return []

    members: dict[str, object] = dict(msgspec.json.decode(text, type=_Members))
    members["features"] = {name: features[name] for name in sorted(names)}
    return [encode(members)]
