"""A LaunchDarkly flag as a rule tree, with the meaning that its Go evaluator gives it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from edge.dialects.launchdarkly import LAUNCHDARKLY, USER
from edge.engine.lowering import DocumentView
from edge.engine.tree import FLAG, SEGMENT, Condition, Fixed, Flag, Key, Ref, Role, Rule, Split
from edge.engine.types import Decision, Json, Reason
from edge.vendors.launchdarkly import attributes
from edge.vendors.launchdarkly.clauses import lower_rule
from edge.vendors.launchdarkly.segments import lower_any_segment, lower_segment
from edge.vendors.shapes import items, optional, required, texts

_MALFORMED = {"kind": "ERROR", "errorKind": "MALFORMED_FLAG"}
_REASONS = {
    "OFF": Reason.DISABLED,
    "PREREQUISITE_FAILED": Reason.DISABLED,
    "FALLTHROUGH": Reason.STATIC,
}


def lower(key: Key, source: DocumentView) -> Flag:
    if key.kind == FLAG:
        return _Flag(key, source).lowered()
    return lower_segment(key, source) if key.kind == SEGMENT else lower_any_segment(key)


class _Flag:
    def __init__(self, key: Key, source: DocumentView) -> None:
        self._key = key
        self._source = source
        self._flag = source.get("flags", key.name)
        self._variations = items(self._flag, "variations")
        self._prerequisites: tuple[str, ...] = ()
        """Those that have been evaluated by the time that the rule being lowered is reached."""

    def lowered(self) -> Flag:
        if not optional(self._flag, "on", False):
            return Flag(self._key, (), self._off({"kind": "OFF"}), hidden_from=self._hidden_from())
        rules = [*self._prerequisite_rules(), *self._target_rules()]
        fatal = replace(self._error(), fatal=True)
        for index, rule in enumerate(items(self._flag, "rules")):
            rules.append(
                lower_rule(
                    f"rule {index + 1}", rule, self._source, partial(self._rule, index, rule), fatal
                )
            )
        default = self._outcome(
            optional(self._flag, "fallthrough", {}),
            {"kind": "FALLTHROUGH"},
            tracked=optional(self._flag, "trackEventsFallthrough", False),
        )
        if isinstance(default, Split):
            rules.append(Rule("fallthrough", (), default))
            default = default.decisions[-1]
        return Flag(self._key, tuple(rules), default, fatal, hidden_from=self._hidden_from())

    def _hidden_from(self) -> tuple[Role, ...]:
        availability = self._flag.get("clientSideAvailability")
        if availability is None:
            availability = {
                "usingMobileKey": True,
                "usingEnvironmentId": self._flag.get("clientSide"),
            }
        marks = {Role.FRONTEND: "usingEnvironmentId", Role.MOBILE: "usingMobileKey"}
        return tuple(
            role for role, mark in marks.items() if not optional(availability, mark, False)
        )

    def _prerequisite_rules(self) -> Iterator[Rule]:
        for prerequisite in items(self._flag, "prerequisites"):
            name, wanted = (
                required(prerequisite, "key", str),
                optional(prerequisite, "variation", 0),
            )
            unmet: Condition = Fixed(True, f"the flag {name} does not exist")
            if self._source.has("flags", name):
                self._prerequisites += (name,)
                unmet = Ref(
                    Key(FLAG, name),
                    partial(_is_unmet, wanted),
                    f"{name} is not on with variation {wanted}",
                )
            yield Rule(
                "prerequisite",
                (unmet,),
                self._off({"kind": "PREREQUISITE_FAILED", "prerequisiteKey": name}),
            )

    def _target_rules(self) -> Iterator[Rule]:
        users = items(self._flag, "targets")
        by_variation = {optional(target, "variation", 0): target for target in reversed(users)}
        for target in items(self._flag, "contextTargets") or users:
            kind, variation = (
                optional(target, "contextKind", "") or USER,
                optional(target, "variation", 0),
            )
            keys = texts(target, "values")
            if kind == USER and not keys and items(self._flag, "contextTargets"):
                keys = texts(by_variation.get(variation, {}), "values")
            if keys:
                yield Rule(
                    "target",
                    (attributes.key_among(kind, keys),),
                    self._result(variation, {"kind": "TARGET_MATCH"}),
                )

    def _rule(self, index: int, rule: Json, _: list[Condition]) -> Decision | Split:
        reason = {"kind": "RULE_MATCH", "ruleIndex": index}
        if rule_id := optional(rule, "id", ""):
            reason["ruleId"] = rule_id
        return self._outcome(rule, reason, tracked=optional(rule, "trackEvents", False))

    def _outcome(self, holder: Json, reason: dict[str, Json], *, tracked: bool) -> Decision | Split:
        if holder.get("variation") is not None:
            return self._result(required(holder, "variation", int), reason, tracked=tracked)
        rollout: dict[str, Json] = optional(holder, "rollout", {})
        entries = items(rollout, "variations")
        if not entries:
            return self._error("a rule has neither a variation nor a rollout")
        experiment = rollout.get("kind") == "experiment"
        prefix = f"{self._key.name}.{optional(self._flag, 'salt', '')}"
        if rollout.get("seed") is not None:
            prefix = str(required(rollout, "seed", int))
        try:
            bucket = attributes.bucket(
                prefix, optional(rollout, "contextKind", ""), rollout, experiment=experiment
            )
        except attributes.MalformedError as error:
            return self._error(str(error))

        def result(entry: Json, in_experiment: bool) -> Decision:
            in_experiment = in_experiment and not optional(entry, "untracked", False)
            why = reason | {"inExperiment": True} if in_experiment else reason
            return self._result(
                optional(entry, "variation", 0), why, tracked=tracked or in_experiment, split=True
            )

        bounds = attributes.bounds([optional(entry, "weight", 0) for entry in entries])
        # Whatever the weights leave over goes to the last entry.
        bounds[-1] = max(bounds[-1], attributes.BUCKET_SCALE)
        decisions = [result(entry, experiment) for entry in entries]
        if experiment:
            first = next(entry for entry, bound in zip(entries, bounds, strict=True) if bound > 0)
            bounds, decisions = [0, *bounds], [result(first, False), *decisions]
        return Split(bucket, tuple(bounds), tuple(decisions))

    def _off(self, reason: dict[str, Json]) -> Decision:
        if self._flag.get("offVariation") is None:
            return Decision(
                None, "off", Reason.DISABLED, LAUNCHDARKLY.name, self._native(None, reason)
            )
        return self._result(required(self._flag, "offVariation", int), reason)

    def _result(
        self, index: int, reason: dict[str, Json], *, tracked: bool = False, split: bool = False
    ) -> Decision:
        if not 0 <= index < len(self._variations):
            return self._error(f"there is no variation {index}")
        why = Reason.SPLIT if split else _REASONS.get(reason["kind"], Reason.TARGETING_MATCH)
        return Decision(
            self._variations[index],
            str(index),
            why,
            LAUNCHDARKLY.name,
            self._native(index, reason, tracked),
        )

    def _error(self, problem: str = "") -> Decision:
        if problem:
            self._source.report(f"can give MALFORMED_FLAG, as {problem}")
        return Decision(
            None, "error", Reason.ERROR, LAUNCHDARKLY.name, self._native(None, _MALFORMED)
        )

    def _native(
        self, index: int | None, reason: dict[str, Json], tracked: bool = False
    ) -> dict[str, Json]:
        """The members of a result, as client SDKs get them, but for its value."""
        extras = {
            "trackEvents": tracked or optional(self._flag, "trackEvents", False),
            "trackReason": tracked,
            "debugEventsUntilDate": self._flag.get("debugEventsUntilDate"),
            "prerequisites": self._prerequisites,
        }
        result = {
            "variation": index,
            "version": optional(self._flag, "version", 0),
            "reason": reason,
        }
        return result | {name: value for name, value in extras.items() if value}


def _is_unmet(wanted: int, decision: Decision) -> bool:
    result = decision.native
    return bool(result["variation"] != wanted or result["reason"]["kind"] == "OFF")
