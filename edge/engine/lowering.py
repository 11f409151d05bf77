"""Turns a document into rule trees, redoing only the flags whose source has changed."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import orjson

from edge.engine.document import Document, Section
from edge.engine.tree import FAILURE, FLAG, Flag, Key, Role
from edge.engine.types import Json

T = TypeVar("T")

UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
"""What reading JSON of the wrong shape raises."""

_Reads: TypeAlias = dict[tuple[Section, str], bytes | None]


class Problem(NamedTuple):
    topic: str
    text: str


@dataclass(frozen=True, slots=True)
class Lowered:
    result: Any
    reads: _Reads
    problems: tuple[Problem, ...]
    digest: int

    def is_current(self, document: Document) -> bool:
        return all(
            document.section(name).get(key) == item for (name, key), item in self.reads.items()
        )


class DocumentView:
    """A vendor's view of the document while it lowers one flag. It notes what is read."""

    def __init__(self, lowering: "Lowering") -> None:
        self._lowering = lowering
        self._reads: _Reads = {}
        self._problems: list[Problem] = []

    def has(self, section: Section, key: str) -> bool:
        return self._read(section, key) is not None

    def get(self, section: Section, key: str) -> Json:
        item = self._read(section, key)
        return None if item is None else orjson.loads(item)

    def facts(self, section: Section, key: str, summarise: Callable[[Json], T]) -> T | None:
        """A little about another item, which is parsed once however many flags ask."""
        if not self.has(section, key):
            return None
        return self.shared(
            (summarise, section, key), lambda source: summarise(source.get(section, key))
        )

    def report(self, problem: str, topic: str = "unreadable") -> None:
        self._problems.append(Problem(topic, problem))

    def shared(self, key: Hashable, build: Callable[["DocumentView"], T]) -> T:
        """Build once a part that many flags use."""
        part = self._lowering.build(key, build)
        self._reads.update(part.reads)
        self._problems.extend(part.problems)
        result: T = part.result
        return result

    def finish(self, result: object) -> Lowered:
        # Bytes remember their hash, so a segment that many flags share is hashed once.
        return Lowered(
            result,
            self._reads,
            tuple(dict.fromkeys(self._problems)),
            hash(tuple(self._reads.items())),
        )

    def _read(self, section: Section, key: str) -> bytes | None:
        item = self._reads[section, key] = self._lowering.document.section(section).get(key)
        return item


Lower: TypeAlias = Callable[[Key, DocumentView], Flag]


class Lowering:
    def __init__(
        self, document: Document, lower: Lower, earlier: Mapping[Hashable, Lowered]
    ) -> None:
        self.document = document
        self.parts: dict[Hashable, Lowered] = {}
        self.flags: dict[Key, Flag] = {}
        self._lower = lower
        self._earlier = earlier
        wanted = [Key(FLAG, name) for name in sorted(document.flags)]
        for key in wanted:
            if key not in self.flags:
                flag = self.flags[key] = self._flag(key)
                wanted.extend(flag.references())

    def build(self, key: Hashable, build: Callable[[DocumentView], object]) -> Lowered:
        part = self.parts.get(key)
        if part is None:
            part = self._earlier.get(key)
            if part is None or not part.is_current(self.document):
                source = DocumentView(self)
                part = source.finish(build(source))
            self.parts[key] = part
        return part

    def _flag(self, key: Key) -> Flag:
        def lower_or_fail(source: DocumentView) -> Flag:
            try:
                return self._lower(key, source)
            except UNREADABLE as error:
                source.report(f"cannot be read ({describe(error)})")
                # Whom it was meant for is unknown too, so even its name stays private.
                return Flag(key, (), FAILURE, project="", hidden_from=(Role.FRONTEND, Role.MOBILE))

        flag: Flag = self.build(key, lower_or_fail).result
        return flag


def describe(error: Exception) -> str:
    return f"{error} is missing" if isinstance(error, KeyError) else str(error)
