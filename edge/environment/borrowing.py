"""Flags that one environment serves from another, so that their rollouts keep their users.

Nothing is copied. A request is evaluated twice: by the borrower for its own flags, and by the
lender for the borrowed ones, with the lender's rules, attribute settings and plug-ins.
"""

from typing import TYPE_CHECKING

from edge.engine import wording
from edge.engine.lowering import Problem
from edge.engine.scope import NameFilter, Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import FLAG, SEGMENT, with_dependents

if TYPE_CHECKING:
    from edge.environment.state import Environment

_TOPIC = "borrowing"


class Borrowing:
    """One environment's `borrow` setting, with the environment that it names."""

    def __init__(self, lender: "Environment", wanted: NameFilter) -> None:
        self.lender = lender
        self.wanted = wanted
        self._names: frozenset[str] = frozenset()
        self._names_are_from: int | None = None

    def names(self) -> frozenset[str]:
        """The wanted flags that the lender has. The borrower serves all others itself."""
        snapshot = self.lender.snapshot
        if snapshot is not None and snapshot.document.digest != self._names_are_from:
            self._names = frozenset(filter(self.wanted.admits, snapshot.document.flags))
            self._names_are_from = snapshot.document.digest
        return self._names

    def without_borrowed(self, scope: Scope) -> Scope:
        return scope.with_filter(NameFilter(self.names(), leaves_out=True))

    def only_borrowed(self, scope: Scope) -> Scope:
        return scope.with_filter(self.wanted)

    def problems(self, own: Snapshot) -> list[Problem]:
        """What may move users although flags are borrowed. `own` has the borrower's flags."""
        lender = self.lender.name
        if self.lender.snapshot is None:
            return []

        texts = []
        names = self.names()
        for name in sorted(self.wanted.names - names):
            texts.append(f"flag {name!r} is not borrowed, as {lender} has no flag of that name")

        dependents = own.cached((Borrowing, names), lambda: _dependents_of(names, own))
        if dependents:
            texts.append(
                f"these flags depend on a borrowed one, and read this environment's own copy of "
                f"it; borrow them too: {wording.listed(dependents)}"
            )
        return [Problem(_TOPIC, text) for text in texts]


def _dependents_of(names: frozenset[str], snapshot: Snapshot) -> list[str]:
    # By name, as a vendor may refer to a flag under a key of another kind.
    keys = {key for key in snapshot.flags if key.name in names and key.kind != SEGMENT}
    reached = with_dependents(keys, snapshot.flags)
    return sorted(key.name for key in reached if key.kind == FLAG and key.name not in names)
