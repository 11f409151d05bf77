"""What a new snapshot, or the passing of time, changes: which flags, and for whom.

Only the changed flags are evaluated, once as they were and once as they are. So finding out whether
a context is affected costs a small part of what a request does.
"""

from collections.abc import Callable, Mapping, Set
from operator import attrgetter
from typing import NamedTuple, TypeAlias

from edge.engine.compiler.block import Block
from edge.engine.compiler.layout import compile_blocks
from edge.engine.compiler.rendering import Renderer
from edge.engine.evaluating.view import View
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import FLAG, Flag, Key, with_all_they_rest_on, with_dependents
from edge.engine.types import NO_STORE, Context, Memberships

MAX_COMPARED_FLAGS = 1024
"""Evaluating more flags twice would save little over a request, and copy each of them twice."""

MAX_NANOSECONDS = 500_000
"""A context that may take longer is not compared, as all the others would wait for it."""

ContextAt: TypeAlias = Callable[[float], Context]
"""Builds one caller's context, as it would be at a Unix time."""


class Moment(NamedTuple):
    """The flags that were served at a Unix time."""

    snapshot: Snapshot
    time: float


class _Side:
    """The changed flags as they were before the change, or as they are after it."""

    def __init__(self, moment: Moment, flags: list[Flag]) -> None:
        # A side keeps only what it needs of the snapshot, which may be large.
        self.flags = sorted(flags, key=attrgetter("key"))
        self.all_flags = with_all_they_rest_on((flag.key for flag in flags), moment.snapshot.flags)
        self.cost = moment.snapshot.cost
        self.time = moment.time
        self.blocks: list[Block] = []


class Change:
    """A step from one moment to another."""

    def __init__(self, keys: Set[Key], *, before: Moment, after: Moment) -> None:
        """`keys` are the flags and segments that are not the same on both sides."""
        affected = with_dependents(keys, after.snapshot.flags)
        old_flags = _served(before.snapshot, affected)
        new_flags = _served(after.snapshot, affected)

        # One flag stands for all those with its project and its roles.
        self._samples = {(flag.project, flag.hidden_from): flag for flag in old_flags + new_flags}
        self.flag_count = max(len(old_flags), len(new_flags))
        self._sides: tuple[_Side, ...] = ()
        if self.flag_count <= MAX_COMPARED_FLAGS:
            self._sides = (_Side(before, old_flags), _Side(after, new_flags))
        self._is_compiled = False

    def compile(self, renderers: Set[Renderer], before_block: Callable[[], None]) -> None:
        """Prepares for comparing contexts, if that is worth it. It may run in a thread."""
        blocks: list[Block] = []
        for side in self._sides:
            blocks = compile_blocks(
                side.flags, side.all_flags, previous=blocks, before_block=before_block
            )
            side.blocks = blocks
            for block in blocks:
                for render in renderers:
                    block.rendering(render)
        self._is_compiled = bool(self._sides)

    def is_seen_by(self, scope: Scope) -> bool:
        """Whether the scope sees any of the flags. In a large change, their names do not count."""
        if not any(map(scope._replace(filters=()).sees, self._samples.values())):
            return False
        if not scope.filters or not self._sides:
            return True

        if self._is_compiled:
            return any(View.of(side.blocks, scope, side.all_flags).parts for side in self._sides)
        return any(scope.sees(flag) for side in self._sides for flag in side.flags)

    def comparison_for(self, scope: Scope) -> "Comparison | None":
        """None if the change has not been compiled."""
        if not self._is_compiled:
            return None
        before, after = self._sides
        return Comparison(before, after, scope)


class Comparison:
    """A change, as one scope sees it."""

    def __init__(self, before: _Side, after: _Side, scope: Scope) -> None:
        self._before = before
        self._after = after
        self._view_before = View.of(before.blocks, scope, before.all_flags)
        self._view_after = View.of(after.blocks, scope, after.all_flags)

    def may_affect(self, context_at: ContextAt, render: Renderer) -> bool:
        """Whether the context's results differ, as `render` writes them. In doubt, they do."""
        before = after = _WatchedContext(context_at(self._before.time))
        if self._after.time != self._before.time:
            after = _WatchedContext(context_at(self._after.time))
        if self._before.cost.is_high_for(before, MAX_NANOSECONDS):
            return True
        if self._after.cost.is_high_for(after, MAX_NANOSECONDS):
            return True

        old_results = b"".join(self._view_before.render(before, render))
        new_results = b"".join(self._view_after.render(after, render))
        return old_results != new_results or before.is_in_doubt or after.is_in_doubt


class _WatchedContext(Context):
    """Notes when something is read that the caller's requests had, and that it does not."""

    __slots__ = ("is_in_doubt",)

    def __init__(self, context: Context) -> None:
        self.attributes = context.attributes
        self.now = context.now
        self.is_in_doubt = False

    @property
    def random_number(self) -> float:  # type: ignore[override]
        self.is_in_doubt = True
        return 0.0

    @property
    def memberships(self) -> Memberships:  # type: ignore[override]
        self.is_in_doubt = True
        return NO_STORE


def changed_keys(old: Mapping[Key, Flag], new: Mapping[Key, Flag]) -> set[Key]:
    """What was added, edited or removed. A snapshot takes all else over from the one before it."""
    edited = {key for key, flag in new.items() if old.get(key) is not flag}
    return edited | (old.keys() - new.keys())


def _served(snapshot: Snapshot, keys: Set[Key]) -> list[Flag]:
    flags = map(snapshot.flags.get, keys)
    return [flag for flag in flags if flag is not None and flag.key.kind == FLAG]
