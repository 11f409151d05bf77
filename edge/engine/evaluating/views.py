"""The views of one snapshot, by scope, so that a request costs what its key may see.

Any scope can be served at once from the snapshot's own blocks, under a mask. But a key that sees
one flag in fifty would still pay for the columns of every block. So such a scope gets blocks of
its own, which are compiled in the background, and kept up to date from one snapshot to the next.

There is a budget for those. A scope that does not fit stays on the shared blocks, where it costs
no more than a key that sees everything.
"""

from collections.abc import Callable, Mapping, Sequence

from edge.engine.cache import Cache
from edge.engine.compiler.block import Block
from edge.engine.compiler.column import MAX_CACHED_VALUES
from edge.engine.compiler.layout import compile_blocks
from edge.engine.evaluating.view import View
from edge.engine.scope import Scope
from edge.engine.tree import Flag, Key

MAX_VIEWS = 4096

# The budget is in flags: so many for each flag of the snapshot, and at least LEAST_BUDGET.
BUDGET_PER_FLAG = 2
LEAST_BUDGET = 8192
# What a view's own columns take, as a number of flags.
VIEW_OVERHEAD = 16
# A scope gets blocks of its own only if they spare it at least this many flags.
LEAST_FLAGS_SPARED = 32


class Views:
    """Finds and keeps the view of each scope. Only `compile` may run in another thread."""

    def __init__(self, blocks: Sequence[Block], all_flags: Mapping[Key, Flag]) -> None:
        self._blocks = blocks
        self._all_flags = all_flags
        self._compiled: dict[Scope, View] = {}
        self._reserved: set[Scope] = set()
        self._budget = max(LEAST_BUDGET, BUDGET_PER_FLAG * len(all_flags))
        self._has_run_short = False
        self.in_use: Cache[Scope, View] = Cache(max_entries=MAX_VIEWS)
        """The views that callers have asked for. Requests look here first, to spare a call."""

    def get(self, scope: Scope) -> View:
        view = self.in_use.get(scope)
        if view is None:
            view = self._compiled.get(scope) or self.on_shared_blocks(scope)
            self.in_use.add(scope, view)
        return view

    def on_shared_blocks(self, scope: Scope) -> View:
        return View.of(self._blocks, scope, self._all_flags)

    def reserve(self, scope: Scope) -> bool:
        """Says whether `compile` should now be called for the scope, and so says it only once."""
        if scope in self._reserved:
            return False

        view = self.on_shared_blocks(scope)
        seen = view.flag_count()
        hidden = sum(len(block.flags) for block, _ in view.parts) - seen
        if hidden < max(seen, LEAST_FLAGS_SPARED):
            return False

        if seen + VIEW_OVERHEAD > self._budget:
            self._has_run_short = True
            return False
        self._budget -= seen + VIEW_OVERHEAD
        self._reserved.add(scope)
        return True

    def compile(
        self, scope: Scope, before_block: Callable[[], None], previous: View | None = None
    ) -> None:
        """Give the scope blocks of its own."""
        # The budget may be overspent, as what flags rest on is counted only once they are compiled.
        if self._budget < 0:
            self._has_run_short = True
            return

        previous_blocks = []
        if previous is not None:
            previous_blocks = [block for block, _ in previous.parts]

        flags = list(self.on_shared_blocks(scope).flags())
        blocks = compile_blocks(
            flags,
            self._all_flags,
            previous=previous_blocks,
            before_block=before_block,
            # The columns' caches follow the budget too, however many views there are.
            cached_values=min(len(flags) + VIEW_OVERHEAD, MAX_CACHED_VALUES),
        )
        view = View.of(blocks, scope, self._all_flags)

        self._budget -= sum(len(stage) for block in blocks for stage in block.staged_flags)
        self._compiled[scope] = view
        if previous is None:
            self.in_use.add(scope, view)

    def take_over_from(self, previous: "Views", before_block: Callable[[], None]) -> None:
        """Compile again what the previous snapshot had, so that no key is slower after a change."""
        # The compiled views are copied, as requests may add to them while this runs in a thread.
        for scope, view in previous._compiled.copy().items():
            makes_room = previous._has_run_short and scope not in previous.in_use
            if not makes_room and self.reserve(scope):
                self.compile(scope, before_block, view)
