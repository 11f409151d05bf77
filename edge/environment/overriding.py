"""Writes overrides into a vendor's flags, before those are compiled or handed out.

So nothing that serves flags needs to know of overrides. The vendor's own flags stay beside the
rewritten ones, in the same Document.
"""

import time
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, replace
from typing import NamedTuple

from edge.engine.document import Document
from edge.engine.json_text import encode_item
from edge.engine.lowering import UNREADABLE, describe_error
from edge.engine.override import Override, Rewritten
from edge.spelling import nearest_name

# Looking for a near name among thousands of flags takes a tenth of a second.
_MAX_SUGGESTIONS = 5


class Outcome(NamedTuple):
    """The flags to serve, and by flag, what the operator should know."""

    document: Document
    faults: dict[str, str]
    caveats: dict[str, str]


_WENT_MISSING = "its entry went missing in an edit that has a fault"


@dataclass(frozen=True)
class Overriding:
    """One vendor's way to override."""

    rewrite: Callable[[Document, str, Override], Rewritten]
    """Raises one of UNREADABLE if the override does not fit the flag of that name."""
    raise_versions: Callable[[Document, Document], Document] = lambda new, _served: new
    """For a vendor whose SDKs notice a change only by a flag's version."""

    def apply_edit(
        self,
        vendors: Document,
        entries: Mapping[str, Override | str],
        *,
        served: Document,
        old_faults: Set[str],
    ) -> Outcome:
        """An edit that brings a new fault lifts no override.

        A mistyped name, or a line that is indented too far, would otherwise take one away.
        """
        outcome = self.apply(vendors, entries, served=served)
        missing = served.overrides.keys() - entries.keys()
        if missing and outcome.faults.keys() - old_faults:
            entries = {**entries, **dict.fromkeys(missing, _WENT_MISSING)}
            return self.apply(vendors, entries, served=served)
        return outcome

    def apply(
        self,
        vendors: Document,
        entries: Mapping[str, Override | str],
        *,
        served: Document,
        now: float | None = None,
    ) -> Outcome:
        """Where an entry has a fault, the flag keeps the override that it has in `served`."""
        now = time.time() if now is None else now
        faults: dict[str, str] = {}
        caveats = {}
        overrides = {}
        items = {}
        for name, entry in entries.items():
            if isinstance(entry, Override) and entry.has_ended(now):
                continue
            if name not in vendors.flags:
                faults[name] = _no_such_flag(name, vendors, suggests=len(faults) < _MAX_SUGGESTIONS)
                continue

            for override in (entry, served.overrides.get(name)):
                if isinstance(override, str):
                    faults[name] = override
                elif override is not None and not override.has_ended(now):
                    try:
                        item, caveats[name] = self.rewrite(vendors, name, override)
                        items[name] = encode_item(item)
                    except UNREADABLE as error:
                        faults.setdefault(name, describe_error(error))
                    else:
                        overrides[name] = override
                        break

        document = vendors
        if items:
            document = replace(vendors.with_flags(items), overrides=overrides)
        return Outcome(self.raise_versions(document, served), faults, caveats)


def _no_such_flag(name: str, document: Document, *, suggests: bool) -> str:
    nearest = nearest_name(name, document.flags, least_similarity=0) if suggests else None
    if nearest is None:
        return "there is no such flag"
    return f"there is no such flag; the nearest is {nearest!r}"
