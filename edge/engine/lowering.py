"""Lowering: turning a vendor's document into rule trees.

The vendor supplies the function that lowers one flag. This module notes which items that function
reads, so that the next update redoes only the flags whose items have changed.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

from edge import memory
from edge.engine.document import Document, Section
from edge.engine.json_text import SMALL_BYTES, decode, parsed_size
from edge.engine.tree import FAILURE, FLAG, Flag, Key, Role
from edge.engine.types import Json

T = TypeVar("T")

UNREADABLE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError)
"""The exceptions that reading JSON of the wrong shape can raise."""

# The sets and tuples of a rule tree take about as much again as the values that they list.
_GROWTH_WHEN_LOWERED = 2

_Reads: TypeAlias = dict[tuple[Section, str], bytes | None]
"""The items that were read, by section and key. None is an item that was looked for in vain."""


class Problem(NamedTuple):
    """Something wrong with a flag. The text is for people, and problems are counted by topic."""

    topic: str
    text: str


@dataclass(frozen=True, slots=True)
class Lowered:
    """A lowered flag, or a part that flags share, with a record of what it was built from."""

    result: Any
    reads: _Reads
    problems: tuple[Problem, ...]

    def is_current(self, document: Document) -> bool:
        """Whether all that was read is still the same in this document."""
        for (section, key), item in self.reads.items():
            if document.section(section).get(key) != item:
                return False
        return True


class DocumentView:
    """A vendor's view of the document while it lowers one flag. It notes what is read."""

    def __init__(self, lowering: "Lowering") -> None:
        self._lowering = lowering
        self._reads: _Reads = {}
        self._problems: list[Problem] = []

    def has(self, section: Section, key: str) -> bool:
        return self._read(section, key) is not None

    def get(self, section: Section, key: str) -> Json:
        """An item, parsed, or None if there is no such item."""
        item = self._read(section, key)
        if item is None:
            return None
        return self._lowering.parse(item)

    def summary_of(self, section: Section, key: str, summarise: Callable[[Json], T]) -> T | None:
        """What `summarise` makes of another item, or None if there is no such item.

        The item is parsed once, however many flags ask.
        """
        if not self.has(section, key):
            return None

        def build_summary(view: DocumentView) -> T:
            return summarise(view.get(section, key))

        return self.build_shared((summarise, section, key), build_summary)

    def report(self, problem: str, topic: str = "unreadable") -> None:
        """Note something wrong with the flag. Lowering goes on."""
        self._problems.append(Problem(topic, problem))

    def build_shared(self, key: Hashable, build: Callable[["DocumentView"], T]) -> T:
        """Build a part that many flags use, once. Its reads and problems count for each of them."""
        part = self._lowering.reuse_or_build(key, build)
        self._reads.update(part.reads)
        self._problems.extend(part.problems)

        result: T = part.result
        return result

    def finish(self, result: object) -> Lowered:
        """Pack the result together with what was read and reported on the way to it."""
        distinct_problems = tuple(dict.fromkeys(self._problems))
        return Lowered(result=result, reads=self._reads, problems=distinct_problems)

    def _read(self, section: Section, key: str) -> bytes | None:
        item = self._lowering.document.section(section).get(key)
        self._reads[section, key] = item
        return item


Lower: TypeAlias = Callable[[Key, DocumentView], Flag]
"""A vendor's function that builds the rule tree of one flag or segment."""


class Lowering:
    """Lowers one document: its flags in order of name, then the segments that they refer to."""

    def __init__(
        self,
        document: Document,
        lower: Lower,
        earlier: Mapping[Hashable, Lowered],
        names: Iterable[str] | None = None,
        before_parse: Callable[[bytes], None] = lambda _item: None,
    ) -> None:
        """`earlier` is the `parts` of the lowering before this one. `names` picks some flags.

        `before_parse` is called with each item that has to be parsed, and may raise to stop that.
        Raises MemoryError if there is no room for an item's rule tree.
        """
        self.document = document
        self.parts: dict[Hashable, Lowered] = {}
        self.flags: dict[Key, Flag] = {}
        self._lower = lower
        self._earlier = earlier
        self._before_parse = before_parse
        self._room_for_flag = ExitStack()

        if names is None:
            names = document.flags
        # The list grows while it is read.
        wanted = [Key(FLAG, name) for name in sorted(names)]
        for key in wanted:
            if key not in self.flags:
                with self._room_for_flag:
                    flag = self._lower_flag(key)
                self.flags[key] = flag
                wanted.extend(flag.references)

    def parse(self, item: bytes) -> Json:
        """The room that the item needs is claimed until the present flag has been lowered."""
        self._before_parse(item)
        if len(item) >= SMALL_BYTES:
            needed = parsed_size(item) * _GROWTH_WHEN_LOWERED
            self._room_for_flag.enter_context(memory.room_for(needed))
        return decode(item)

    def reuse_or_build(self, key: Hashable, build: Callable[[DocumentView], object]) -> Lowered:
        """Give the part with this key. It is built only if there is no current one."""
        part = self.parts.get(key)
        if part is not None:
            return part

        part = self._earlier.get(key)
        if part is None or not part.is_current(self.document):
            view = DocumentView(self)
            result = build(view)
            part = view.finish(result)

        self.parts[key] = part
        return part

    def _lower_flag(self, key: Key) -> Flag:
        def lower_or_fail(view: DocumentView) -> Flag:
            try:
                return self._lower(key, view)
            except UNREADABLE as error:
                view.report(f"cannot be read ({describe_error(error)})")
                return _unreadable_flag(key)

        flag: Flag = self.reuse_or_build(key, lower_or_fail).result
        return flag


def _unreadable_flag(key: Key) -> Flag:
    # Who may see the flag could not be read either, so even its name is kept private.
    return Flag(
        key=key,
        rules=(),
        fallback=FAILURE,
        project="",
        hidden_from=(Role.FRONTEND, Role.MOBILE),
    )


def describe_error(error: Exception) -> str:
    """Put one of the UNREADABLE errors into words. A KeyError's own text is only the key."""
    if isinstance(error, KeyError):
        return f"{error} is missing"
    return str(error)
