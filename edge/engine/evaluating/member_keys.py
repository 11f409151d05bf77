"""Finds the keys whose memberships must be looked up before some flags are evaluated.

A stored segment keeps its members in a database, and not in the document. The engine does no I/O,
so its caller looks them up first, and puts them in the context.
"""

import hashlib
from base64 import b64encode
from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

from edge.engine.evaluating.view import View
from edge.engine.scope import NameFilter
from edge.engine.tree import FLAG, Attribute, Flag, Key, with_dependents
from edge.engine.types import Context

FlagsByMemberKey: TypeAlias = dict[Attribute, NameFilter]
"""For each attribute that stored segments list their members by: the flags that rest on those."""


def flags_by_member_key(flags: Mapping[Key, Flag]) -> FlagsByMemberKey:
    segments: defaultdict[Attribute, set[Key]] = defaultdict(set)
    for flag in flags.values():
        if flag.member_key is not None:
            segments[flag.member_key].add(flag.key)

    filters = {}
    for attribute, keys in segments.items():
        names = [key.name for key in with_dependents(keys, flags) if key.kind == FLAG]
        filters[attribute] = NameFilter(names=frozenset(names))
    return filters


def attributes_needed(flags: FlagsByMemberKey, view: View) -> list[Attribute]:
    return [attribute for attribute, resting in flags.items() if view.only(resting).parts]


def member_keys(attributes: list[Attribute], context: Context) -> list[str]:
    values = [attribute.read(context) for attribute in attributes]
    return [value for value in values if value is not None]


def member_hash(key: str) -> str:
    """What stands for a key in the lists of stored segments, whatever its kind."""
    return b64encode(hashlib.sha256(key.encode(errors="replace")).digest()).decode()
