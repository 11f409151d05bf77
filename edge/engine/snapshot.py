"""One version of an environment's flags, compiled. Its answers never change."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator
from operator import getitem
from typing import Any, TypeVar

from edge.engine.block import Block, Renderer
from edge.engine.document import Document
from edge.engine.evaluation import Evaluation
from edge.engine.lowering import Lower, Lowered, Lowering
from edge.engine.octets import Octet, octets
from edge.engine.scope import NameFilter, Scope
from edge.engine.tree import FLAG, Flag, Key
from edge.engine.types import Context, Decision

T = TypeVar("T")

FLAGS_PER_BLOCK = 512
DERIVED_ENTRIES = 64


class Snapshot:
    def __init__(
        self, document: Document, lower: Lower, previous: "Snapshot | None" = None
    ) -> None:
        """Compile `document`. Whatever is unchanged since `previous` is reused."""
        lowering = Lowering(document, lower, previous._parts if previous else {})
        self.document = document
        self.flags: dict[Key, Flag] = lowering.flags
        self._parts: dict[Hashable, Lowered] = lowering.parts
        found = [(key, problem) for key in self.flags for problem in self._parts[key].problems]
        self.problems = [f"{key.kind} {key.name!r}: {problem.text}" for key, problem in found]
        self.problem_counts = Counter(problem.topic for _, problem in found)
        reusable = {block.flags: block for block in previous._blocks} if previous else {}
        runs = _runs(self.flags.values(), {flags[0].key for flags in reusable})
        self._blocks: list[Block] = [reusable.get(run) or Block(run) for run in runs]
        self._homes = {
            key: index for index, block in enumerate(self._blocks) for key in block.spans
        }
        self._derived: dict[Hashable, Any] = {}
        # Render now for the apis in use, so that the first request after a change need not.
        for render in list(previous._blocks[0].renderings) if previous and previous._blocks else ():
            for block in self._blocks:
                block.rendered(render)

    def visible(self, scope: Scope) -> Iterator[Flag]:
        return filter(scope.sees, self.flags.values())

    def find(self, name: str, scope: Scope) -> Flag | None:
        flag = self.flags.get(Key(FLAG, name))
        return flag if flag and scope.sees(flag) else None

    def evaluate(self, context: Context) -> Evaluation:
        return Evaluation(self._blocks, self._homes, context)

    def decisions(self, context: Context, scope: Scope) -> dict[str, Decision]:
        evaluation = self.evaluate(context)
        return {flag.key.name: evaluation.decision(flag.key) for flag in self.visible(scope)}

    def render(
        self, context: Context, scope: Scope, render: Renderer, only: NameFilter | None = None
    ) -> list[bytes]:
        """The visible flags' decisions in order of name, as `render` wrote them in advance."""
        evaluation = Evaluation(self._blocks, self._homes, context)
        # A caller can make up any filter, so no view is kept for one.
        if only is None:
            chosen = evaluation.chosen()
            if not evaluation.remarks:
                view = self._derived.get((render, scope)) or self.derive(
                    (render, scope), lambda: self._view(render, scope)
                )
                return list(map(getitem, view, chosen))
        keys = self.derive(scope, lambda: [flag.key for flag in self.visible(scope)])
        return [
            evaluation.rendered(key, render)
            for key in keys
            if only is None or only.admits(key.name)
        ]

    def fingerprint(self, scope: Scope) -> int:
        """Changes when, and only when, something that the visible flags rest on does."""
        return self.derive(("fingerprint", scope), lambda: self._fingerprint(scope))

    def derive(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build once what many callers need of this snapshot. The oldest entry makes room."""
        if key not in self._derived:
            built = build()
            if len(self._derived) >= DERIVED_ENTRIES:
                del self._derived[next(iter(self._derived))]
            self._derived[key] = built
        result: T = self._derived[key]
        return result

    def _view(self, render: Renderer, scope: Scope) -> list[Octet[bytes, bytes]]:
        view = []
        for block in self._blocks:
            pieces = block.rendered(render).copy()
            for flag in block.flags:
                if not scope.sees(flag):
                    span = block.spans[flag.key]
                    pieces[span.start : span.stop] = [b""] * len(span)
            view += octets(pieces, b"".join)
        return view

    def _fingerprint(self, scope: Scope) -> int:
        reached = [flag.key for flag in self.visible(scope)]
        seen = set(reached)
        for key in reached:
            fresh = [
                target
                for target in dict.fromkeys(self.flags[key].references())
                if target not in seen
            ]
            seen.update(fresh)
            reached += fresh
        return sum(self._parts[key].digest for key in reached) % 2**64


def _runs(flags: Iterable[Flag], old_starts: set[Key]) -> Iterator[tuple[Flag, ...]]:
    """Cut where the last snapshot was cut, so that a new flag disturbs one block and not all after it."""
    longest = FLAGS_PER_BLOCK * 3 // 2 if old_starts else FLAGS_PER_BLOCK
    run: list[Flag] = []
    for flag in flags:
        if len(run) >= longest or (flag.key in old_starts and len(run) > FLAGS_PER_BLOCK // 4):
            yield tuple(run)
            run = []
        run.append(flag)
    if run:
        yield tuple(run)
