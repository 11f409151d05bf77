"""Puts the step from one document to another into words, for the console and for the log."""

from collections.abc import Iterable, Mapping
from itertools import islice

from edge.engine import wording
from edge.engine.differences import Difference, between_conditions, between_flags
from edge.engine.document import Document, decode, differences
from edge.engine.lowering import Lowering
from edge.engine.tree import FLAG, SEGMENT, Flag, Group, Key
from edge.environment.state import Environment
from edge.timeline.entries import Entry, Item

MAX_ITEMS = 20
MAX_LINES = 6
MAX_LINE_LENGTH = 300
MAX_NAME_LENGTH = 100

_NO_RULE_CHANGED = "edited, with no change to the rules in force"


def describe(environment: Environment, old: Document, new: Document) -> tuple[list[Item], int]:
    """The first items, and how many more there are. Only those flags are looked into."""
    segment_keys = _names_that_differ(old.segments, new.segments)
    old_segments = _segments_by_name(environment, old, segment_keys)
    new_segments = _segments_by_name(environment, new, segment_keys)
    segment_names = _names_that_differ(
        {name: old.segments[key] for name, key in old_segments.items()},
        {name: new.segments[key] for name, key in new_segments.items()},
    )
    flag_names = _names_that_differ(old.flags, new.flags)

    # Segments come first, as one of them can change many flags.
    items = []
    for name in segment_names[:MAX_ITEMS]:
        if name not in old_segments:
            items.append(Item("segment", _short(name), "added"))
        elif name not in new_segments:
            items.append(Item("segment", _short(name), "removed"))
        else:
            users = []
            if environment.snapshot is not None:
                users = environment.snapshot.users_of_segment(new_segments[name])
            versions = [_lowered(environment, document, users[:1]) for document in (old, new)]
            items.append(_changed_segment(name, *versions, users=users))

    for name in flag_names[: MAX_ITEMS - len(items)]:
        key = Key(FLAG, name)
        before, after = (_lowered(environment, side, [name]).get(key) for side in (old, new))
        items.append(_flag_item(name, before, after))

    return items, len(segment_names) + len(flag_names) - len(items)


def for_the_log(entry: Entry) -> str:
    """Names and topics only, as the rules' values may be secret or personal."""
    parts = []
    for item in entry.items:
        part = f"{item.action} {item.kind} {item.name!r}"
        if item.topics:
            part += f" ({', '.join(item.topics)})"
        parts.append(part)
    if entry.more_items:
        parts.append(f"and {entry.more_items:,} more")
    return ", ".join(parts) or "no flag or segment changed"


def _names_that_differ(old: Mapping[str, bytes], new: Mapping[str, bytes]) -> list[str]:
    changed, removed = differences(old, new)
    return sorted(changed + removed)


def _segments_by_name(
    environment: Environment, document: Document, wanted: list[str]
) -> dict[str, str]:
    """The key of each. It may be a mere number, and even shift when another segment is added."""
    keys = {}
    for key in document.segments.keys() & wanted:
        segment = decode(document.segments[key])
        name = None
        if isinstance(segment, dict):
            name = segment.get(environment.dialect.segment_name)
        keys[str(name or key)] = key
    return keys


def _lowered(environment: Environment, document: Document, names: list[str]) -> dict[Key, Flag]:
    present = [name for name in names if name in document.flags]
    return Lowering(document, environment.lower, earlier={}, names=present).flags


def _flag_item(name: str, old: Flag | None, new: Flag | None) -> Item:
    if old is not None and new is not None:
        found = list(islice(between_flags(old, new), MAX_LINES + 1))
        return Item("flag", _short(name), "changed", topics=_topics(found), lines=_lines_of(found))

    if new is not None:
        return Item("flag", _short(name), "added", lines=_bounded(wording.rules(new)))
    assert old is not None
    return Item("flag", _short(name), "removed", lines=_bounded(wording.rules(old)))


def _changed_segment(
    name: str, old: Mapping[Key, Flag], new: Mapping[Key, Flag], *, users: list[str]
) -> Item:
    """`old` and `new` hold a flag that uses the segment, which is how its rules are found."""
    if not users:
        return Item("segment", _short(name), "changed", lines=("no flag uses it directly",))

    found: Iterable[Difference] = [Difference("rules", "its rules have changed")]
    match _find_segment(name, old), _find_segment(name, new):
        case Group() as before, Group() as after:
            found = between_conditions(before.tests, after.tests)
        case Flag() as before, Flag() as after:
            found = between_flags(before, after)
        case _, Flag() as after:
            found = [Difference("rules", f"now {line}") for line in wording.rules(after)]

    found = list(islice(found, MAX_LINES + 1))
    used_by = f"used by {wording.listed(users)}"[:MAX_LINE_LENGTH]
    lines = (*_lines_of(found), used_by)
    return Item("segment", _short(name), "changed", topics=_topics(found), lines=lines)


def _find_segment(name: str, flags: Mapping[Key, Flag]) -> Flag | Group | None:
    """A plain segment is a group of tests within the flags that use it."""
    for key, flag in flags.items():
        if (key.kind, key.name) == (SEGMENT, name):
            return flag
        for condition in flag.conditions():
            if isinstance(condition, Group) and condition.label == f"segment {name}":
                return condition
    return None


def _topics(found: list[Difference]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(difference.topic for difference in found))


def _lines_of(found: list[Difference]) -> tuple[str, ...]:
    return _bounded([difference.text for difference in found] or [_NO_RULE_CHANGED])


def _bounded(lines: list[str]) -> tuple[str, ...]:
    shown = [_short(line, MAX_LINE_LENGTH) for line in lines[:MAX_LINES]]
    if len(lines) > MAX_LINES:
        shown.append("and more")
    return tuple(shown)


def _short(text: str, length: int = MAX_NAME_LENGTH) -> str:
    if len(text) > length:
        return f"{text[:length]}…"
    return text
