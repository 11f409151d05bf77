"""Adds to explanations what an override has done, and what the vendor's rules would give."""

from edge.dialects.javascript import as_text
from edge.engine.evaluating.reader import Reader
from edge.engine.lowering import Lowering
from edge.engine.tree import FLAG, SEGMENT, Key, with_dependents
from edge.engine.types import Context, StoreStatus
from edge.engine.words import wording
from edge.engine.words.explain import HIDDEN, Explanation, Line, Overridden
from edge.environment.flag_sources import FlagSource


def add_overrides(explanations: list[Explanation], source: FlagSource, context: Context) -> None:
    """For each flag that is overridden, or that rests on one which is."""
    snapshot = source.snapshot
    overrides = snapshot.document.overrides
    if not overrides:
        return

    # By name, as a vendor may refer to a flag under a key of another kind.
    keys = {key for key in snapshot.flags if key.name in overrides and key.kind != SEGMENT}
    reached = with_dependents(keys, snapshot.flags)
    concerned = [
        explanation
        for explanation in explanations
        if explanation.reason != HIDDEN and Key(FLAG, explanation.flag) in reached
    ]

    names = [explanation.flag for explanation in concerned]
    vendors = Lowering(snapshot.document.vendors, source.environment.lower, snapshot.parts, names)
    reader = Reader(vendors.flags, context)
    dialect = source.environment.dialect
    user = as_text(dialect.subject(context.attributes).get(dialect.key_name))
    for explanation in concerned:
        decision = reader.trace(Key(FLAG, explanation.flag)).decision
        without = f"the vendor's rules would give {wording.outcome(decision)}"
        if decision.store_status is StoreStatus.NOT_CONFIGURED:
            without += ", leaving out the members of big segments"

        override = overrides.get(explanation.flag)
        if override is None:
            cause = "it rests on a flag that is overridden"
            explanation.summary += f" It rests on an override. Without that, {without}."
        elif override.users and user not in override.users:
            cause = f"it is {wording.override(override)}"
            explanation.summary += " It is overridden only for other users."
        else:
            cause = f"it is {wording.override(override)}"
            held_back = f" {explanation.summary}" if explanation.is_held_back else ""
            explanation.summary = f"It is {wording.override(override)}.{held_back}"
            explanation.summary += f" Without the override, {without}."
            explanation.override = Overridden(override.reason, override.end, decision.value)
        explanation.steps[:0] = [Line(0, None, cause), Line(0, None, without)]
