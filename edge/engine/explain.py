"""Why a context got a decision, told from the slow reader's trace."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from edge.engine import wording
from edge.engine.reader import Reader, RuleTrace
from edge.engine.snapshot import Snapshot
from edge.engine.tree import NO_BUCKET, Bucket, Condition, Group, Key, Ref, Share, Split, Test
from edge.engine.types import Context, Json, Reason

MAX_FOLLOWED = 20


@dataclass
class Line:
    """One step. Its depth says what it belongs to: a rule, a condition, or a shared group's test."""

    depth: int
    holds: bool | None
    text: str


@dataclass
class Explanation:
    flag: str
    value: Json
    variant: str
    reason: Reason
    steps: list[Line] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)


class Explainer:
    def __init__(
        self, snapshot: Snapshot, context: Context, sent: Iterable[str], term: str
    ) -> None:
        """`sent` are the context's attribute names, and `term` is the vendor's word for a test."""
        self._reader = Reader(snapshot.flags, context)
        self._context = context
        self._sent = {_loosely(name): name for name in sent}
        self._term = term

    def explain(self, key: Key) -> Explanation:
        decision = self._reader.trace(key).decision
        story = Explanation(key.name, decision.value, decision.variant, decision.reason)
        followed = [key]
        for position, current in enumerate(followed):
            if position > MAX_FOLLOWED:
                story.steps.append(Line(0, None, "further prerequisites and segments are left out"))
                break
            trace, depth = self._reader.trace(current), int(current != key)
            if depth:
                story.steps.append(
                    Line(
                        0,
                        None,
                        f"{current.kind} {current.name} gave {wording.outcome(trace.decision)}:",
                    )
                )
            for tried in trace.rules:
                self._rule(tried, depth, story)
                followed += {
                    it.key: None
                    for it, _ in tried.checked
                    if isinstance(it, Ref) and it.key not in followed
                }
            if not any(tried.decided for tried in trace.rules):
                story.steps.append(
                    Line(
                        depth,
                        None,
                        _why_no_rule(
                            trace.decision.fatal, trace.decision.reason, bool(trace.rules)
                        ),
                    )
                )
        story.hints = list(dict.fromkeys(story.hints))
        return story

    def _rule(self, tried: RuleTrace, depth: int, story: Explanation) -> None:
        story.steps.append(Line(depth, tried.decided, tried.rule.label))
        for condition, holds in tried.checked:
            story.steps.append(Line(depth + 1, holds, self._condition(condition, holds, story)))
            for test in condition.tests if isinstance(condition, Group) else ():
                passes = test.holds(self._context)
                story.steps.append(Line(depth + 2, passes, self._condition(test, passes, story)))
                if not passes:
                    break
        if isinstance(split := tried.rule.outcome, Split) and all(
            holds for _, holds in tried.checked
        ):
            story.steps.append(
                Line(
                    depth + 1,
                    tried.decided,
                    f"{wording.outcome(split)}; {self._place(split.bucket, story)}",
                )
            )

    def _condition(self, condition: Condition, holds: bool, story: Explanation) -> str:
        text = wording.condition(condition)
        if isinstance(condition, Share):
            return f"{text}; {self._place(condition.bucket, story)}"
        return (
            f"{self._term} {text}; {self._actual(condition, holds, story)}"
            if isinstance(condition, Test)
            else text
        )

    def _actual(self, test: Test, holds: bool, story: Explanation) -> str:
        name, raw = test.attribute.name, test.attribute.read(self._context)
        if raw is None:
            return self._missing(name, story)
        if not test.parse(raw) and raw != []:
            return (
                f"{name} is {wording.shown(raw)}, which does not parse as the type that this needs"
            )
        if holds == test.negate and isinstance(raw, str) and raw not in test.operands:
            near = (
                it
                for it in test.operands
                if isinstance(it, str) and it.strip().lower() == raw.strip().lower()
            )
            story.hints += [
                f"{name} is {wording.shown(raw)}, but the rule has {wording.shown(it)}"
                for it in near
            ][:1]
        return f"{name} is {wording.shown(raw)}"

    def _place(self, bucket: Bucket, story: Explanation) -> str:
        place = bucket.place(self._context)
        if bucket.attribute.read(self._context) is None:
            effect = "there is no bucket" if place == NO_BUCKET else "the bucket is the lowest"
            return f"{self._missing(bucket.attribute.name, story)}, so {effect}"
        return f"the bucket is at {wording.percent(place, bucket)}"

    def _missing(self, name: str, story: Explanation) -> str:
        # A name may start with its context's kind.
        for wanted in (name, name.partition(".")[2]):
            if wanted and (sent := self._sent.get(_loosely(wanted), wanted)) != wanted:
                story.hints.append(
                    f"{wording.shown(sent)} was sent, but the rule reads {wording.shown(wanted)}"
                )
        return f"{name} is missing"


def _loosely(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower())


def _why_no_rule(fatal: bool, reason: Reason, has_rules: bool) -> str:
    if fatal:
        return "it is faulty, or rests on a cycle or on something faulty"
    if has_rules:
        return "no rule matched, so the default applies"
    return (
        "it is switched off"
        if reason is Reason.DISABLED
        else "it has no rules, so the default applies"
    )
