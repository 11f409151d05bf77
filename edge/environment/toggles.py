"""Marks an environment's decisions for `toggles_like_unleash`.

The mark is put on when flags are compiled. So it goes with a flag wherever that is served, and
costs a request nothing.
"""

from dataclasses import dataclass, replace

from edge.engine.lowering import DocumentView, Lower
from edge.engine.tree import FLAG, Flag, Key, Split
from edge.engine.types import Decision


@dataclass(frozen=True)
class LowerAsToggles:
    """Wraps a vendor's `lower` function."""

    lower: Lower

    def __call__(self, key: Key, source: DocumentView) -> Flag:
        flag = self.lower(key, source)
        if key.kind != FLAG:
            return flag

        rules = [replace(rule, outcome=_marked_outcome(rule.outcome)) for rule in flag.rules]
        return replace(flag, rules=tuple(rules), fallback=as_toggle(flag.fallback))


def as_toggle(decision: Decision) -> Decision:
    return replace(decision, is_toggle=True)


def _marked_outcome(outcome: Decision | Split) -> Decision | Split:
    if isinstance(outcome, Split):
        return replace(outcome, decisions=tuple(map(as_toggle, outcome.decisions)))
    return as_toggle(outcome)
