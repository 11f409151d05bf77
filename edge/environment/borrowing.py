"""Flags that one environment serves from another, so that their rollouts keep their users.

Nothing is copied. A request is evaluated twice: by the borrower for its own flags, and by the
lender for the borrowed ones, with the lender's rules, attribute settings and plug-ins.
"""

from typing import Generic, Protocol, TypeVar

from edge.engine.lowering import Problem
from edge.engine.scope import NameFilter, Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import FLAG, SEGMENT, with_dependents
from edge.engine.words import wording

_TOPIC = "borrowing"
NO_FLAGS_TOPIC = "lender_has_no_flags"


class _HasFlags(Protocol):
    name: str
    snapshot: Snapshot | None


Lender = TypeVar("Lender", bound=_HasFlags)


class Borrowing(Generic[Lender]):
    """One environment's `borrow` setting, with the environment that it names."""

    def __init__(self, lender: Lender, wanted: NameFilter) -> None:
        self.lender = lender
        self.wanted = wanted
        self._left_out = NameFilter(leaves_out=True)
        self._left_out_is_from: int | None = None
        self._dependents: list[str] = []
        self._dependents_are_for: object = None

    def names(self) -> frozenset[str]:
        """The wanted flags that the lender has. The borrower serves all others itself."""
        return self.left_out().names

    def left_out(self) -> NameFilter:
        """Admits the borrower's own flags. It stays the same object while the names do."""
        snapshot = self.lender.snapshot
        if snapshot is not None and snapshot.document.digest != self._left_out_is_from:
            names = frozenset(filter(self.wanted.admits, snapshot.document.flags))
            if names != self._left_out.names:
                self._left_out = NameFilter(names, leaves_out=True)
            self._left_out_is_from = snapshot.document.digest
        return self._left_out

    def without_borrowed(self, scope: Scope) -> Scope:
        return scope.with_filter(self.left_out())

    def only_borrowed(self, scope: Scope) -> Scope:
        return scope.with_filter(self.wanted)

    def problems(self, own: Snapshot) -> list[Problem]:
        """What keeps flags from being borrowed as is meant. `own` has the borrower's flags."""
        lender = self.lender.name
        if self.lender.snapshot is None:
            return [Problem(NO_FLAGS_TOPIC, f"its keys get 503, as {lender} has no flags yet")]

        texts = []
        names = self.names()
        for name in sorted(self.wanted.names - names):
            texts.append(f"flag {name!r} is not borrowed, as {lender} has no flag of that name")

        if self._dependents_are_for != (own.document.digest, names):
            self._dependents = _dependents_of(names, own)
            self._dependents_are_for = (own.document.digest, names)
        if self._dependents:
            texts.append(
                f"these flags depend on a borrowed one, and read this environment's own copy of "
                f"it; borrow them too: {wording.listed(self._dependents)}"
            )
        return [Problem(_TOPIC, text) for text in texts]


def _dependents_of(names: frozenset[str], snapshot: Snapshot) -> list[str]:
    # By name, as a vendor may refer to a flag under a key of another kind.
    keys = {key for key in snapshot.flags if key.name in names and key.kind != SEGMENT}
    reached = with_dependents(keys, snapshot.flags)
    return sorted(key.name for key in reached if key.kind == FLAG and key.name not in names)
