"""Which flags a caller may see. It filters replies, never the rules: hidden flags still count."""

from typing import NamedTuple

from edge.engine.tree import FLAG, Flag, Role


class NameFilter(NamedTuple):
    names: frozenset[str] = frozenset()
    prefixes: tuple[str, ...] = ()

    def admits(self, name: str) -> bool:
        return name in self.names or name.startswith(self.prefixes)


class Scope(NamedTuple):
    role: Role = Role.BACKEND
    projects: frozenset[str] | None = None
    filters: tuple[NameFilter, ...] = ()

    def sees(self, flag: Flag) -> bool:
        return (
            flag.key.kind == FLAG
            and self.role not in flag.hidden_from
            and (self.projects is None or flag.project in self.projects)
            and all(wanted.admits(flag.key.name) for wanted in self.filters)
        )

    def narrowed(self, names: frozenset[str], prefixes: tuple[str, ...]) -> "Scope":
        if not names and not prefixes:
            return self
        return self._replace(filters=(*self.filters, NameFilter(names, prefixes)))
