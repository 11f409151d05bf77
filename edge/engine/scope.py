"""Which flags a caller may see.

A scope filters replies, never the rules: a hidden flag still counts as another's prerequisite.
"""

from typing import NamedTuple

from edge.engine.tree import FLAG, Flag, Role


class NameFilter(NamedTuple):
    """Admits a flag that has one of these names, or whose name starts with one of the prefixes."""

    names: frozenset[str] = frozenset()
    prefixes: tuple[str, ...] = ()
    leaves_out: bool = False
    """Whether the filter admits all other flags instead."""

    def admits(self, name: str) -> bool:
        is_listed = name in self.names or name.startswith(self.prefixes)
        return is_listed != self.leaves_out


class Scope(NamedTuple):
    """What one key may see. The default is a backend key with no limit on projects or names."""

    role: Role = Role.BACKEND
    projects: frozenset[str] | None = None
    """None means every project."""
    filters: tuple[NameFilter, ...] = ()
    """A flag must be admitted by all the filters."""

    def sees(self, flag: Flag) -> bool:
        if flag.key.kind != FLAG or self.role in flag.hidden_from:
            return False
        if self.projects is not None and flag.project not in self.projects:
            return False
        return all(name_filter.admits(flag.key.name) for name_filter in self.filters)

    def why_hidden(self, flag: Flag) -> str:
        """The reason in words, for a flag that this scope does not see."""
        if self.role in flag.hidden_from:
            return f"the flag is not made available to {self.role} keys"
        if self.projects is not None and flag.project not in self.projects:
            return f"the flag is in the project {flag.project}, which this key is not for"
        return "this key is limited to other flags"

    def narrowed(self, names: frozenset[str], prefixes: tuple[str, ...]) -> "Scope":
        """This scope with one more filter. With no names and no prefixes, nothing is added."""
        if not names and not prefixes:
            return self
        return self.with_filter(NameFilter(names, prefixes))

    def with_filter(self, added: NameFilter) -> "Scope":
        return Scope(self.role, self.projects, (*self.filters, added))
