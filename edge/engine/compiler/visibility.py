"""Which slots of a block a caller may see, as a mask. `Scope.sees` says the same of one flag.

Making a mask takes time for each project, name and prefix that is asked for, and none for each
flag. So a filter that no caller has sent before needs no cache.
"""

import sys
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence

from edge.engine.scope import NameFilter, Scope
from edge.engine.tree import Flag, Role

_LAST_CHARACTER = chr(sys.maxunicode)


class Visibility:
    """An index of a block's own flags, which are in order of name."""

    def __init__(self, flags: Sequence[Flag], slots: Sequence[range]) -> None:
        """`slots` has each flag's slots."""
        self._names = [flag.key.name for flag in flags]
        # There is one more start than there are flags, so each flag ends where the next starts.
        self._starts = [0, *(flag_slots.stop for flag_slots in slots)]

        self._by_role = dict.fromkeys(Role, self._between(0, len(flags)))
        self._by_project: defaultdict[str, int] = defaultdict(int)
        for position, flag in enumerate(flags):
            mask = self._between(position, position + 1)
            self._by_project[flag.project] |= mask
            for role in flag.hidden_from:
                self._by_role[role] &= ~mask

    def seen_by(self, scope: Scope) -> int:
        mask = self._by_role[scope.role]
        if scope.projects is not None:
            mask &= sum(self._by_project.get(project, 0) for project in scope.projects)
        for name_filter in scope.filters:
            mask &= self.admitted_by(name_filter)
        return mask

    def admitted_by(self, name_filter: NameFilter) -> int:
        names = self._names
        mask = 0
        wanted_names: Iterable[str] = name_filter.names
        if len(name_filter.names) > len(names):
            # A long list is cut to this block's names, so that no block pays for its whole length.
            wanted_names = name_filter.names.intersection(names)

        for name in wanted_names:
            position = bisect_left(names, name)
            if position < len(names) and names[position] == name:
                mask |= self._between(position, position + 1)
        for prefix in name_filter.prefixes:
            mask |= self._starting_with(prefix)

        if name_filter.leaves_out:
            return self._between(0, len(names)) & ~mask
        return mask

    def _starting_with(self, prefix: str) -> int:
        first = bisect_left(self._names, prefix)

        # The names that start with "ab" end where "ac" would be.
        stem = prefix.rstrip(_LAST_CHARACTER)
        end = len(self._names)
        if stem:
            end = bisect_left(self._names, stem[:-1] + chr(ord(stem[-1]) + 1))
        return self._between(first, end)

    def _between(self, first: int, end: int) -> int:
        """The slots of the flags from position `first` up to, but without, `end`."""
        return (1 << self._starts[end]) - (1 << self._starts[first])
