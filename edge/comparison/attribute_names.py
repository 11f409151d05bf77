"""The attributes that rules read, to check a file of users against.

Users who lack an attribute pass the same rules on both sides, so such a file would prove little.
"""

import time
from collections.abc import Iterable

from edge.comparison.sides import Side
from edge.comparison.users import User
from edge.dialects.launchdarkly import USER
from edge.engine.tree import Attribute, with_all_they_rest_on
from edge.engine.view import View
from edge.environment.flag_sources import FlagSource

# Rules read these as attributes, but they come from a store.
_BIG_SEGMENT_LISTS = (".included_in", ".excluded_in")


def names_that_rules_read(sides: Iterable[Side]) -> list[str]:
    """As a caller in OpenFeature's form would send them. Those of the first side come first."""
    names = []
    for side in sides:
        for source, view in zip(side.sources, side.views, strict=True):
            for attribute in _attributes_of(source, view):
                names.append(_name_to_send(attribute, source))
    return list(dict.fromkeys(filter(None, names)))


def attributes_that_all_lack(side: Side, users: list[User]) -> list[str]:
    """Of those that this side's rules read, by the rules' own names."""
    # One user stands for all who have the same attributes.
    by_names = {_names_of(user): user for user in users}
    now = time.time()

    lacked = []
    for source, view in zip(side.sources, side.views, strict=True):
        contexts = [user.context_in(source.environment, now) for user in by_names.values()]
        for attribute in _attributes_of(source, view):
            is_sent = any(attribute.read(context) is not None for context in contexts)
            if not is_sent and not attribute.name.endswith(_BIG_SEGMENT_LISTS):
                lacked.append(attribute.name)
    return sorted(set(lacked))


def _attributes_of(source: FlagSource, view: View) -> Iterable[Attribute]:
    flags = with_all_they_rest_on((flag.key for flag in view.flags()), source.snapshot.flags)
    attributes: list[Attribute] = []
    for flag in flags.values():
        attributes += [test.attribute for test in flag.tests()]
        attributes += [bucket.attribute for rule in flag.rules for bucket in rule.buckets()]
    return dict.fromkeys(attributes)


def _name_to_send(attribute: Attribute, source: FlagSource) -> str | None:
    dialect = source.environment.dialect
    place = dialect.place_of(attribute.path)
    if place is None or place[:-1] not in ((), (USER,)) or place[-1] == dialect.key_name:
        return None

    name = place[-1]
    setting = source.environment.settings.attributes.get(name)
    if setting and setting.source:
        return setting.source
    if len(place) > 1:
        return name
    return next(iter(dialect.to_shared({name: name})))


def _names_of(user: User) -> tuple[tuple[str, ...], ...]:
    return tuple(map(tuple, user.dialect.members(user.attributes)))
